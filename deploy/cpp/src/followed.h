// The real-time side: the followed UEs, with their maps and their newest SINRs.
#pragma once

#include <utility>

#include "mailbox.h"

namespace linkadapt::client {

class FollowedUes {
 public:
  explicit FollowedUes(Mailbox& mailbox) : mailbox_(mailbox) {
    for (Entry& entry : entries_) Link(entry, free_);
  }

  bool IsEmpty() const { return count_ == 0; }
  bool HasUnsent() const { return num_unsent_ > 0; }

  bool HasMap(uint32_t ue_id, uint64_t slot) {
    const Entry* entry = Find(ue_id);
    return entry && entry->held.IsValid(slot);
  }

  // As `la_follow`, for checked UEs. False if there is no room for all of them.
  bool Follow(const la_ue* ues, size_t num_ues, const la_allocation& allocation) {
    const size_t num_new = std::count_if(ues, ues + num_ues, [&](const la_ue& ue) { return !Find(ue.ue_id); });
    if (count_ + num_new > entries_.size()) return false;
    for (const la_ue* ue = ues; ue != ues + num_ues; ++ue) {
      Entry* entry = Find(ue->ue_id);
      if (!entry) {
        entry = std::exchange(free_, free_->next);
        entry->ue_id = ue->ue_id;
        Link(*entry, ChainOf(ue->ue_id));
        ++count_;
      }
      if (entry->since != kUnsent) unsent_[num_unsent_++] = entry;
      entry->since = kUnsent;
      entry->followed = {*ue, allocation};
      entry->measured.reset();
      entry->held.Clear();
    }
    return true;
  }

  // Takes in a slot's SINRs and releases, and gives it the UEs that are yet to be named.
  void Submit(Submitted& slot) {
    for (const la_feedback& told : slot.feedback) {
      Entry* entry = Find(told.ue_id);
      if (!entry || !told.has_sinr || !std::isfinite(told.sinr_db) || told.outcome == LA_DTX) continue;
      entry->measured = Measurement{told.has_slot ? told.slot : slot.slot, told.sinr_db, told.outcome == LA_NACK,
                                    told.used_allocation.num_prbs, told.num_layers};
      entry->held.TakeIn(*entry->measured);
    }
    for (uint32_t ue_id : slot.released_ue_ids) Release(ue_id);
    for (slot.followed.size = 0; num_unsent_ > 0 && slot.followed.size < slot.followed.values.size();) {
      Entry& entry = *unsent_[--num_unsent_];
      entry.since = slot.number;
      slot.followed.values[slot.followed.size++] = entry.followed;
    }
  }

  void TakeMaps() {
    for (const Mapped* next; (next = mailbox_.mapped.Front()); mailbox_.mapped.Pop()) {
      Entry* entry = Find(next->map.ue_id);
      if (!entry || next->number < entry->since) continue;
      entry->held.Assign(next->map);
      if (entry->measured) entry->held.TakeIn(*entry->measured);
    }
  }

  bool Lookup(const la_query& query, la_mcs& mcs) {
    Entry* entry = Find(query.ue_id);
    return entry && (query.num_earlier ? entry->held.Resend(query, mcs) : entry->held.Lookup(query, mcs));
  }

 private:
  static constexpr uint64_t kUnsent = UINT64_MAX;

  struct Entry {
    uint32_t ue_id;
    Entry* next;  // in its chain
    HeldMap held;
    // The number of the slot that names it to the server. The answers before have outdated maps.
    uint64_t since;
    std::optional<Measurement> measured;
    Followed followed;
  };

  static void Link(Entry& entry, Entry*& chain) { entry.next = std::exchange(chain, &entry); }

  Entry*& ChainOf(uint32_t ue_id) { return chains_[ue_id % chains_.size()]; }

  Entry* Find(uint32_t ue_id) {
    Entry* entry = ChainOf(ue_id);
    while (entry && entry->ue_id != ue_id) entry = entry->next;
    return entry;
  }

  // One that is yet to be named stays: it is the id's next UE.
  void Release(uint32_t ue_id) {
    Entry** link = &ChainOf(ue_id);
    while (*link && (*link)->ue_id != ue_id) link = &(*link)->next;
    if (!*link || (*link)->since == kUnsent) return;
    Link(*std::exchange(*link, (*link)->next), free_);
    --count_;
  }

  Mailbox& mailbox_;
  std::array<Entry, LA_MAX_FOLLOWED> entries_{};
  std::array<Entry*, 4093> chains_{};  // a prime, so that ids at any stride spread over them
  Entry* free_ = nullptr;
  size_t count_ = 0;
  std::array<Entry*, LA_MAX_FOLLOWED> unsent_{};
  size_t num_unsent_ = 0;
};

}  // namespace linkadapt::client
