// One device in a whittle-edge cell, written against proto/whittle_edge.proto alone.
//
//     agent HOST:PORT NAME SPEEDUP < tasks
//
// A line of input is a task, "arrival duration subtasks saving_mj", in slots and in order, with no
// two at once. It prints each slot in which it is granted. It has no clock of its own, so while it
// has no station its tasks stand still; a real device would go on working locally.

#include <grpcpp/grpcpp.h>

#include <algorithm>
#include <deque>
#include <iostream>
#include <random>
#include <thread>

#include "bids.h"
#include "whittle_edge.grpc.pb.h"

namespace wire = whittle_edge::v1;

class Device {
 public:
  Device(int64_t speedup, std::istream& input) : task_{0, 0, speedup, 0} {
    for (Arrival a; input >> a.slot >> a.duration >> a.subtasks >> a.saving_mj;) {
      arrivals_.push_back(a);
    }
    if (!input.eof()) throw std::runtime_error("a task is: arrival duration subtasks saving_mj");
    TakeUpArrival();
  }

  const Task& task() const { return task_; }
  const wire::Counters& counters() const { return counters_; }

  void EndSlot(bool granted) {
    if (granted) std::cout << slot_ << std::endl;
    task_.subtasks_left -= std::min(task_.subtasks_left, granted ? task_.speedup : 1);
    if (task_.slots_left > 0 && --task_.slots_left == 0) {
      counters_.set_completed(counters_.completed() + (task_.subtasks_left == 0));
      counters_.set_missed(counters_.missed() + (task_.subtasks_left > 0));
      task_.subtasks_left = 0;
    }
    ++slot_;
    TakeUpArrival();
  }

 private:
  struct Arrival {
    int64_t slot, duration, subtasks;
    double saving_mj;
  };

  void TakeUpArrival() {
    if (arrivals_.empty() || arrivals_.front().slot > slot_) return;
    const Arrival next = arrivals_.front();
    if (task_.slots_left > 0) throw std::runtime_error("two tasks overlap");
    task_ = {next.duration, next.subtasks, task_.speedup, next.saving_mj};
    arrivals_.pop_front();
  }

  Task task_;
  int64_t slot_ = 0;
  std::deque<Arrival> arrivals_;
  wire::Counters counters_;
};

// An array of one value. The wire is little-endian.
template <typename T>
std::string Packed(T value) {
  static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__);
  return std::string(reinterpret_cast<const char*>(&value), sizeof value);
}

wire::AgentMessage Report(uint64_t epoch, uint64_t slot, const Rules& rules, const Device& device) {
  wire::AgentMessage message;
  wire::Report& report = *message.mutable_report();
  const std::optional<double> bid = Bid(rules, device.task());
  report.set_epoch(epoch);
  report.set_slot(slot);
  report.set_bidding(Packed<uint8_t>(bid.has_value()));
  if (bid) report.set_bids(Packed(*bid));
  if (bid && rules.policy.rfind("stlw", 0) == 0) {
    report.set_slack(Packed(device.task().Slack()));
    report.set_subtasks(Packed(device.task().subtasks_left));
  }
  *report.mutable_counters() = device.counters();
  return message;
}

std::shared_ptr<grpc::Channel> Dial(const std::string& address) {
  grpc::ChannelArguments options;
  options.SetInt("grpc.keepalive_time_ms", 1500);
  options.SetInt("grpc.keepalive_timeout_ms", 2500);
  options.SetInt("grpc.http2.ping_timeout_ms", 2500);
  options.SetInt("grpc.http2.max_pings_without_data", 0);
  options.SetInt("grpc.enable_http_proxy", 0);
  return grpc::CreateCustomChannel(address, grpc::InsecureChannelCredentials(), options);
}

// One connection's life. Returns whether the run is over, and throws if trying again cannot help.
bool Attend(const std::string& address, wire::AgentMessage hello, Device& device) {
  const auto station = wire::BaseStation::NewStub(Dial(address));
  grpc::ClientContext context;
  const auto stream = station->Attend(&context);
  *hello.mutable_hello()->mutable_counters() = device.counters();
  stream->Write(hello);

  Rules rules;
  std::optional<uint64_t> epoch;
  uint64_t slot = 0;
  bool over = false;
  for (wire::StationMessage got; stream->Read(&got);) {
    if (got.has_welcome()) {
      const wire::Welcome& welcome = got.welcome();
      rules = {welcome.policy(), welcome.penalty(), welcome.alpha(), welcome.discount()};
      if (epoch == welcome.epoch()) continue;  // New rules, from the next report on.
      epoch = welcome.epoch();
      slot = welcome.slot();
      stream->Write(Report(*epoch, slot, rules, device));
    } else if (got.has_decision() && got.decision().epoch() == epoch) {
      const wire::Decision& decision = got.decision();
      over = !decision.has_next_slot();
      // Slots that a stalled station skipped were worked locally.
      for (const uint64_t next = over ? decision.slot() + 1 : decision.next_slot(); slot < next; ++slot) {
        device.EndSlot(slot == decision.slot() && decision.granted() == Packed<uint8_t>(1));
      }
      stream->Write(Report(*epoch, slot, rules, device));
      if (over) stream->WritesDone();
    } else if (got.has_probe()) {
      wire::AgentMessage answer;
      answer.mutable_probe();
      stream->Write(answer);
    } else if (got.has_refusal()) {
      const std::string& reason = got.refusal().reason();
      if (reason != "replaced" && reason != "flooding" && reason != "cell_full") {
        throw std::runtime_error("refused: " + got.refusal().text());
      }
    }
  }
  const grpc::Status status = stream->Finish();
  if (status.error_code() == grpc::UNIMPLEMENTED) throw std::runtime_error("no base station");
  if (!over) std::cerr << "no link to " << address << ": " << status.error_message() << "\n";
  return over;
}

int main(int count, char** words) try {
  if (count != 4 || std::atoll(words[3]) < 1) {
    throw std::runtime_error("usage: agent HOST:PORT NAME SPEEDUP < tasks");
  }
  Device device(std::atoll(words[3]), std::cin);
  std::random_device random;
  wire::AgentMessage hello;
  hello.mutable_hello()->add_names(words[2]);
  hello.mutable_hello()->set_adapts(true);
  for (int n = 0; n < 16; ++n) hello.mutable_hello()->mutable_token()->push_back(char(random()));
  while (!Attend(words[1], hello, device)) {
    std::this_thread::sleep_for(std::chrono::milliseconds(500 + random() % 500));
  }
} catch (const std::exception& error) {
  std::cerr << "error: " << error.what() << "\n";
  return 2;
}
