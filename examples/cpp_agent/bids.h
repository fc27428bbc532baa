// What to bid, for the policies that have a closed form. docs/protocol.md has the formulas.
#pragma once

#include <cmath>
#include <cstdint>
#include <optional>
#include <stdexcept>
#include <string>

struct Rules {
  std::string policy, penalty;
  double alpha, discount;

  // F(x): the cost of ending a task with x subtasks unfinished.
  double Cost(double x) const {
    if (x <= 0) return 0;
    return penalty == "step" ? x * x * 0.1 + alpha : x * x * alpha;
  }
};

struct Task {
  int64_t slots_left, subtasks_left, speedup;
  double saving_mj;

  // One division of whole numbers, so that equal slacks are equal doubles on every device.
  double Slack() const { return double(slots_left * speedup - subtasks_left) / speedup; }
};

// Empty for no bid. Throws if the policy is unknown.
inline std::optional<double> Bid(const Rules& rules, const Task& task) {
  if (task.subtasks_left == 0) return std::nullopt;
  const double tau = task.slots_left, b = task.subtasks_left, k = task.speedup;
  if (rules.policy == "edf") return -tau;
  if (rules.policy == "lst") return -task.Slack();
  double worth = task.saving_mj;
  if (rules.policy == "greedy") {
    worth -= tau == 1 ? rules.Cost(b - k) : 0;
  } else if (rules.policy == "whittle" || rules.policy == "stlw" || rules.policy == "stlw-feasible") {
    const double avoided = rules.Cost(b - k * (tau - 1) - 1) - rules.Cost(b - k * tau);
    worth += std::pow(rules.discount, tau - 1) * avoided;
  } else {
    throw std::runtime_error("this agent lacks the policy " + rules.policy);
  }
  return worth < 0 ? std::nullopt : std::optional(worth);
}
