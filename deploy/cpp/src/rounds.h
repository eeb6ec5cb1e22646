// The rounds of recently granted blocks. A replica knows only its own decision ids, so after a move
// a retransmission must give its earlier rounds instead.
#pragma once

#include <algorithm>
#include <deque>
#include <map>
#include <mutex>

#include "linkadapt.h"
#include "linkadapt/v1/link_adaptation.pb.h"

namespace linkadapt::client {

// Serves any number of threads. Streams are told apart by their numbers.
class Rounds {
 public:
  using Groups = google::protobuf::RepeatedPtrField<v1::SelectMcsRequest>;

  void Remember(const Groups& groups, const v1::SlotResponse& response, uint64_t stream) {
    const std::lock_guard lock(mutex_);
    for (int index = 0; index < std::min(groups.size(), response.results_size()); ++index) {
      const v1::SelectMcsRequest& group = groups[index];
      const v1::SelectMcsResponse& decision = response.results(index).decision();
      for (int ue = 0; ue < std::min(group.ues_size(), decision.grants_size()); ++ue) {
        RememberRound(group.ues(ue), group.allocation(), decision, decision.grants(ue), stream);
      }
    }
  }

  void Remember(const v1::PlanSlotRequest& asked, const v1::PlanSlotResponse& plan, uint64_t stream) {
    const std::lock_guard lock(mutex_);
    for (const v1::PlannedGroup& group : plan.groups()) {
      v1::Allocation allocation = asked.allocation();
      allocation.set_start_prb(group.start_prb());
      for (const v1::Grant& grant : group.decision().grants()) {
        for (const v1::WeightedUe& weighted : asked.ues()) {
          if (weighted.ue().ue_id() != grant.ue_id()) continue;
          RememberRound(weighted.ue(), allocation, group.decision(), grant, stream);
        }
      }
    }
  }

  // Replaces each decision id that another stream gave.
  void SpellOut(v1::SlotRequest& request, uint64_t stream) const {
    const std::lock_guard lock(mutex_);
    for (v1::SelectMcsRequest& group : *request.mutable_groups()) {
      for (v1::Ue& ue : *group.mutable_ues()) SpellOut(ue, stream);
    }
    if (!request.has_plan()) return;
    for (v1::WeightedUe& weighted : *request.mutable_plan()->mutable_ues()) SpellOut(*weighted.mutable_ue(), stream);
  }

 private:
  using Key = std::pair<uint64_t, uint32_t>;  // a decision and a UE
  using Transmissions = google::protobuf::RepeatedPtrField<v1::Transmission>;
  static constexpr size_t kMostBlocks = 16384;  // half a second of a loaded cell, as long as a move takes
  static constexpr double kMostSinrDb = 100;    // the server's limit

  struct Block {
    uint64_t stream;
    Transmissions rounds;  // up to this decision's
  };

  Transmissions EarlierOf(const v1::Ue& ue) const {
    const auto found = blocks_.find({ue.retransmission().decision_id(), ue.ue_id()});
    return found == blocks_.end() ? ue.retransmission().earlier() : found->second.rounds;
  }

  void SpellOut(v1::Ue& ue, uint64_t stream) const {
    const auto found = blocks_.find({ue.retransmission().decision_id(), ue.ue_id()});
    if (found == blocks_.end() || found->second.stream == stream) return;
    ue.mutable_retransmission()->clear_decision_id();
    *ue.mutable_retransmission()->mutable_earlier() = found->second.rounds;
  }

  // The decision has the width, and `allocation` the rest.
  void RememberRound(const v1::Ue& ue, const v1::Allocation& allocation, const v1::SelectMcsResponse& decision,
                     const v1::Grant& grant, uint64_t stream) {
    Block block{stream, EarlierOf(ue)};
    v1::Transmission& round = *block.rounds.Add();
    const double offset_db = ue.has_harq() ? 0 : grant.offset_db();  // With `harq` the server adds it.
    const double sinr_db = grant.effective_sinr_db() + grant.forecast_db() + grant.context_db() + offset_db;
    round.set_mcs_index(grant.mcs_index());
    round.set_effective_sinr_db(std::clamp(sinr_db, -kMostSinrDb, kMostSinrDb));
    round.set_rv(ue.retransmission().rv());
    *round.mutable_allocation() = allocation;
    round.mutable_allocation()->set_num_prbs(decision.num_prbs());
    round.set_num_layers(grant.num_layers());
    round.set_reserved_res(ue.reserved_res());
    Keep({decision.decision_id(), ue.ue_id()}, std::move(block));
  }

  void Keep(Key key, Block block) {
    if (!blocks_.emplace(key, std::move(block)).second) return;
    by_age_.push_back(key);
    if (by_age_.size() <= kMostBlocks) return;
    blocks_.erase(by_age_.front());
    by_age_.pop_front();
  }

  mutable std::mutex mutex_;
  std::map<Key, Block> blocks_;
  std::deque<Key> by_age_;
};

}  // namespace linkadapt::client
