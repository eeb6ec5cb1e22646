// What the server must still be told. A slot's groups are of no use once it is past, but its
// feedback, releases, followed UEs and reports are, so they go with the next message.
#pragma once

#include <map>
#include <set>
#include <utility>
#include <vector>

#include "mailbox.h"
#include "messages.h"

namespace linkadapt::client {

class Unsent {
 public:
  void Add(const Submitted& slot) {
    for (const la_feedback& told : slot.feedback) {
      v1::Feedback entry;
      if (feedback_.size() < kMaxEntries && Write(told, entry)) feedback_.Add(std::move(entry));
    }
    for (uint32_t ue_id : slot.released_ue_ids) {
      due_reports_.erase(due_reports_.lower_bound({ue_id, 0}), due_reports_.upper_bound({ue_id, UINT32_MAX}));
      reports_.erase(reports_.lower_bound({ue_id, 0}), reports_.upper_bound({ue_id, UINT32_MAX}));
      follows_.erase(ue_id);
      due_follows_.erase(ue_id);
      if (released_.size() < kMaxEntries) released_.insert(ue_id);
    }
    for (const auto& [ue, allocation] : slot.followed) {
      follows_[ue.ue_id].Clear();
      Write(ue, allocation, follows_[ue.ue_id]);
      due_follows_.insert(ue.ue_id);
    }
    for (const la_srs_report& report : slot.reports) {
      const Hop hop{report.ue_id, report.start_prb};
      reports_[hop].Clear();
      Write(report, reports_[hop]);
      due_reports_.insert(hop);
    }
    // One slot may be far ahead by mistake.
    const uint64_t now = std::min(slot.slot, std::exchange(last_slot_, slot.slot));
    if (now - tidied_at_ > kReportLifeSlots) ForgetReportsBefore(now);
  }

  // For a new stream, whose replica may not hold them.
  void RepeatAll() {
    for (const auto& [ue_id, follow] : follows_) due_follows_.insert(ue_id);
    for (const auto& [hop, report] : reports_) due_reports_.insert(hop);
  }

  // Returns whether that was all. More reports than one message should hold wait for another.
  bool MoveInto(v1::SlotRequest& request) {
    request.mutable_feedback()->Swap(&feedback_);
    request.mutable_released_ue_ids()->Add(released_.begin(), released_.end());
    released_.clear();
    for (uint32_t ue_id : due_follows_) *request.add_follow() = follows_.at(ue_id);
    due_follows_.clear();
    size_t bytes = 0;
    for (const Hop& hop : DueByAge()) {
      if (bytes >= kMaxReportBytes || request.srs_reports_size() >= kMaxEntries) break;
      *request.add_srs_reports() = reports_.at(hop);
      bytes += reports_.at(hop).channel_matrix().size();
      due_reports_.erase(hop);
    }
    return due_reports_.empty();
  }

 private:
  using Hop = std::pair<uint32_t, uint32_t>;  // a UE, and the first PRB of a report of it
  static constexpr int kMaxEntries = 4096;    // the server's limit for each list
  static constexpr size_t kMaxReportBytes = 2 * LA_MAX_REPORT_BYTES;
  static constexpr uint64_t kReportLifeSlots = 2 * 2560;  // twice the longest SRS period

  // The oldest first: a report replaces those that are stamped long after it.
  std::vector<Hop> DueByAge() const {
    std::vector<Hop> hops(due_reports_.begin(), due_reports_.end());
    std::stable_sort(hops.begin(), hops.end(), [this](const Hop& one, const Hop& other) {
      return reports_.at(one).slot() < reports_.at(other).slot();
    });
    return hops;
  }

  // So that UEs that are never released take no memory for ever.
  void ForgetReportsBefore(uint64_t slot) {
    for (auto at = reports_.begin(); at != reports_.end();) {
      const bool is_old = at->second.slot() + kReportLifeSlots < slot;
      if (is_old) due_reports_.erase(at->first);
      at = is_old ? reports_.erase(at) : std::next(at);
    }
    tidied_at_ = slot;
  }

  google::protobuf::RepeatedPtrField<v1::Feedback> feedback_;
  std::set<uint32_t> released_;
  std::map<Hop, v1::SrsReport> reports_;  // the newest of each, sent or not
  std::set<Hop> due_reports_;
  std::map<uint32_t, v1::Follow> follows_;  // by UE, sent or not
  std::set<uint32_t> due_follows_;
  uint64_t last_slot_ = 0;
  uint64_t tidied_at_ = 0;
};

}  // namespace linkadapt::client
