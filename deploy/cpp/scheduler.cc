// A small uplink scheduler that asks linkadapt for each slot's MCS, and falls back to its own when
// the answer is late. It prints a summary as JSON.

#include <cstdio>
#include <map>
#include <regex>
#include <thread>

#include "radio.h"
#include "slot_link.h"

namespace {

constexpr char kUsage[] =
    "usage: scheduler [--NAME=NUMBER]... HOST:PORT [HOST:PORT of another replica]...\n"
    "  --slots=2000 --period-us=2000 --deadline-us=1500 --groups=4 --cell=1\n"
    "  --srs-period=40   slots between a UE's reports; 0 sends floats with every request\n";
constexpr int kGrantDelaySlots = 4, kFallbackStep = 2;
using Options = std::map<std::string, long>;

class Scheduler {
 public:
  Scheduler(const Options& options, const std::vector<std::string>& addresses)
      : options_(options), link_(addresses), sounded_at_(options.at("groups"), -1) {
    for (long group = 0; group < options.at("groups"); ++group) {
      const double snr_db = std::uniform_real_distribution<double>(-4, 12)(random_);
      for (int ue = 0; ue < kUesPerGroup; ++ue) channels_.push_back(DrawChannel(snr_db, random_));
    }
    granted_mcs_.resize(channels_.size());
  }

  void RunSlot(long now) {
    const long group = now % options_.at("groups");
    const la::SlotRequest request = Request(now, group);
    const auto start = Clock::now();
    const auto response = link_.Exchange(request, start + std::chrono::microseconds(options_.at("deadline-us")));
    if (response && response->results_size() == 1 && response->results(0).has_decision()) {
      round_trips_us_.push_back(std::chrono::duration<double, std::micro>(Clock::now() - start).count());
      applied_ += response->applied();
      Transmit(group, response->results(0).decision());
    } else {
      FallBack(group);
    }
    if (response && response->draining()) handovers_ += link_.HandOver(options_.at("cell"));
  }

  // Returns whether any slot was answered.
  bool PrintSummary() {
    auto& trips = round_trips_us_;
    std::sort(trips.begin(), trips.end());
    const auto quantile = [&](double share) { return trips.empty() ? 0 : trips[share * (trips.size() - 1)]; };
    const double slots = trips.size() + fallbacks_;
    std::printf(
        "{\"answered\": %zu, \"fallbacks\": %ld, \"feedback_applied\": %ld, \"mean_mcs\": %.2f, "
        "\"replica\": %zu, \"handovers\": %ld, \"p50_us\": %.0f, \"p99_us\": %.0f, \"within_500_us\": %.4f}\n",
        trips.size(), fallbacks_, applied_, mcs_sum_ / slots / kUesPerGroup, link_.replica(), handovers_,
        quantile(0.5), quantile(0.99), (std::upper_bound(trips.begin(), trips.end(), 500) - trips.begin()) / slots);
    return !trips.empty();
  }

 private:
  la::SlotRequest Request(long now, long group) {
    la::SlotRequest request;
    request.set_cell_id(options_.at("cell"));
    request.set_slot(now + kGrantDelaySlots);
    request.mutable_feedback()->Swap(&feedback_);
    if (streams_ != link_.streams()) std::fill(sounded_at_.begin(), sounded_at_.end(), -1);
    streams_ = link_.streams();

    const long first = group * kUesPerGroup, period = options_.at("srs-period");
    const bool sounded = period > 0 && (sounded_at_[group] < 0 || now - sounded_at_[group] >= period);
    if (sounded) sounded_at_[group] = now;
    auto* selection = request.add_groups();
    selection->mutable_allocation()->set_num_prbs(kPrbs);
    for (long ue_id = first; ue_id < first + kUesPerGroup; ++ue_id) {
      auto* ue = selection->add_ues();
      ue->set_ue_id(ue_id);
      ue->set_mcs_table("qam256");
      if (!sounded) continue;
      auto* report = request.add_srs_reports();
      report->set_ue_id(ue_id);
      report->set_slot(now);
      FillReport(channels_[ue_id], report);
    }
    if (period == 0) {
      FillEstimate(&channels_[first], selection->mutable_channel());
      selection->mutable_channel()->set_slot(now);
    }
    return request;
  }

  // A real scheduler sends the DCI here, and keeps the decision's id with the HARQ process.
  void Transmit(long group, const la::SelectMcsResponse& decision) {
    for (int place = 0; place < std::min(decision.grants_size(), kUesPerGroup); ++place) {
      const auto& grant = decision.grants(place);
      mcs_sum_ += granted_mcs_[group * kUesPerGroup + place] = grant.mcs_index();
      auto* feedback = feedback_.Add();
      feedback->set_decision_id(decision.decision_id());
      feedback->set_ue_id(grant.ue_id());
      const bool failed = std::bernoulli_distribution(0.1)(random_);
      feedback->set_outcome(failed ? la::Feedback::OUTCOME_NACK : la::Feedback::OUTCOME_ACK);
    }
  }

  // A little below each UE's last grant. It has no decision id, so it gets no feedback.
  void FallBack(long group) {
    ++fallbacks_;
    sounded_at_[group] = -1;  // the reports may not have arrived
    for (int place = 0; place < kUesPerGroup; ++place) {
      mcs_sum_ += std::max(granted_mcs_[group * kUesPerGroup + place] - kFallbackStep, 0);
    }
  }

  const Options options_;
  SlotLink link_;
  std::mt19937 random_{1};
  std::vector<Channel> channels_;
  std::vector<long> sounded_at_;  // by group
  std::vector<int> granted_mcs_;  // by UE
  google::protobuf::RepeatedPtrField<la::Feedback> feedback_;
  std::vector<double> round_trips_us_;
  long fallbacks_ = 0, applied_ = 0, handovers_ = 0, mcs_sum_ = 0;
  int streams_ = 0;
};

}  // namespace

int main(int count, char** arguments) {
  Options options{{"slots", 2000}, {"period-us", 2000}, {"deadline-us", 1500},
                  {"groups", 4},   {"cell", 1},         {"srs-period", 40}};
  std::vector<std::string> addresses;
  bool understood = true;
  for (int at = 1; at < count; ++at) {
    std::cmatch match;
    if (std::regex_match(arguments[at], match, std::regex("--([a-z-]+)=([0-9]{1,9})")) && options.count(match[1])) {
      options[match[1]] = std::stol(match[2]);
    } else {
      understood &= arguments[at][0] != '-';
      addresses.push_back(arguments[at]);
    }
  }
  if (!understood || addresses.empty() || !options["slots"] || !options["groups"] || options["groups"] > 4096) {
    std::fputs(kUsage, stderr);
    return 2;
  }
  Scheduler scheduler(options, addresses);
  const auto start = std::chrono::steady_clock::now();
  for (long slot = 0; slot < options["slots"]; ++slot) {
    std::this_thread::sleep_until(start + slot * std::chrono::microseconds(options["period-us"]));
    scheduler.RunSlot(slot);
  }
  return scheduler.PrintSummary() ? 0 : 1;
}
