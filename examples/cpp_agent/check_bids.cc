// Compares bids.h with the test vectors:  check_bids < proto/bid_vectors.csv

#include <iostream>
#include <sstream>
#include <vector>

#include "bids.h"

int main() {
  int checked = 0, wrong = 0;
  std::string line;
  std::getline(std::cin, line);
  while (std::getline(std::cin, line)) {
    std::vector<std::string> cell;
    std::istringstream cells(line + ",");
    for (std::string text; std::getline(cells, text, ',');) cell.push_back(text);
    if (cell.at(0) == "priced" || cell.at(0) == "finish") continue;
    const Rules rules{cell[0], cell.at(1), std::stod(cell.at(2)), std::stod(cell.at(3))};
    const Task task{std::stoll(cell.at(4)), std::stoll(cell.at(5)), std::stoll(cell.at(6)),
                    std::stod(cell.at(7))};
    const std::optional<double> bid = Bid(rules, task);
    const bool right = cell.at(10).empty()
                           ? !bid
                           : bid && std::abs(*bid - std::stod(cell[10])) <= 1e-12 * std::abs(*bid);
    ++checked;
    if (!right || (!cell.at(11).empty() && std::stod(cell[11]) != task.Slack())) {
      ++wrong;
      std::cout << "wrong: " << line << "\n";
    }
  }
  std::cout << checked - wrong << " of " << checked << " bids are right\n";
  return wrong > 0 || checked == 0;
}
