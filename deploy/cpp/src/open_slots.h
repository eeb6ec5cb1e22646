// The real-time side: the latest slots, and what has become of each.
#pragma once

#include "fallbacks.h"
#include "followed.h"
#include "mailbox.h"

namespace linkadapt::client {

class OpenSlots {
 public:
  OpenSlots(Mailbox& mailbox, FollowedUes& followed) : mailbox_(mailbox), followed_(followed) {}

  bool IsOpen(uint64_t slot) { return Find(slot) != nullptr; }

  // As `la_submit`, for a checked slot.
  la_status Submit(const la_slot& slot) {
    TakeAnswers();
    followed_.TakeMaps();
    Entry& entry = entries_[count_ % entries_.size()];
    entry.slot = slot.slot;
    entry.number = count_++;
    entry.groups.Assign(slot);
    const bool can_wait = CanWait(slot);
    if (can_wait) {
      entry.status = LA_OK;
      entry.answer.num_planned = 0;
      entry.answer.round_trip_us = 0;
      entry.answer.error[0] = '\0';
      if (slot.num_feedback == 0) return LA_OK;
    }
    Submitted* copy = mailbox_.submitted.Back();
    if (!copy) {
      entry.status = LA_FALLBACK;
      return LA_BUSY;
    }
    if (!can_wait) {
      entry.status = LA_PENDING;
      last_sent_slot_ = slot.slot;
    }
    copy->Assign(slot);
    copy->number = entry.number;
    copy->can_wait = can_wait;
    followed_.Submit(*copy);
    for (const la_feedback& told : copy->feedback) {
      if (told.decision_id == 0 && told.outcome == LA_NACK && told.harq_round == 0) fallbacks_.Lower(told.ue_id);
    }
    for (uint32_t ue_id : copy->released_ue_ids) fallbacks_.Forget(ue_id);
    mailbox_.submitted.Push();
    sem_post(&mailbox_.doorbell);
    return LA_OK;
  }

  // As `la_poll`.
  la_status Poll(uint64_t slot, bool is_due, la_answer& answer) {
    TakeAnswers();
    Entry* entry = Find(slot);
    if (!entry) return LA_INVALID;
    if (entry->status == LA_PENDING && !is_due && !mailbox_.IsLost(entry->number)) return LA_PENDING;
    if (entry->status == LA_PENDING) entry->status = LA_FALLBACK;
    const bool is_answered = entry->status == LA_OK;
    answer.num_decisions = entry->groups.list.size;
    answer.round_trip_us = is_answered ? entry->answer.round_trip_us : 0;
    std::strcpy(answer.error, is_answered ? entry->answer.error : "");
    for (size_t index = 0; index < answer.num_decisions; ++index) {
      const bool is_decided = is_answered && IsDecided(*entry, index);
      answer.decisions[index] =
          is_decided ? entry->answer.decisions[index] : fallbacks_.DecisionFor(entry->groups.list.values[index]);
    }
    answer.num_planned = is_answered ? entry->answer.num_planned : 0;
    std::copy_n(entry->answer.planned, answer.num_planned, answer.planned);
    return entry->status;
  }

 private:
  // Maps come only with answers, so a slot that could wait is sent once so many have passed.
  static constexpr uint64_t kMostWaitingSlots = 16;

  struct Entry {
    uint64_t slot, number;
    la_status status;  // LA_PENDING, LA_OK or LA_FALLBACK
    Groups groups;
    la_answer answer;
  };

  // A message costs the server more than the feedback in it. Lookups have the SINRs at once, so that
  // of UEs with a map is gathered.
  bool CanWait(const la_slot& slot) {
    if (followed_.IsEmpty() || followed_.HasUnsent() || slot.slot - last_sent_slot_ >= kMostWaitingSlots) return false;
    if (slot.plan || slot.num_groups + slot.num_released + slot.num_reports > 0) return false;
    return std::all_of(slot.feedback, slot.feedback + slot.num_feedback, [&](const la_feedback& told) {
      return told.has_slot && followed_.HasMap(told.ue_id, slot.slot);
    });
  }

  Entry* Find(uint64_t slot) {
    for (size_t age = 1; age <= std::min(count_, entries_.size()); ++age) {
      Entry& entry = entries_[(count_ - age) % entries_.size()];
      if (entry.slot == slot) return &entry;
    }
    return nullptr;
  }

  static bool IsDecided(const Entry& entry, size_t group) {
    const la_decision& decision = entry.answer.decisions[group];
    return group < entry.answer.num_decisions && decision.decision_id != 0 &&
           decision.num_grants == entry.groups.ues[group].size;
  }

  void TakeAnswers() {
    for (const Answered* next; (next = mailbox_.answered.Front()); mailbox_.answered.Pop()) {
      Entry* entry = &entries_[next->number % entries_.size()];
      if (entry->number != next->number || entry->status != LA_PENDING) {
        ++mailbox_.late_answers;
        continue;
      }
      entry->status = LA_OK;
      entry->answer = next->answer;
      for (size_t group = 0; group < entry->groups.list.size; ++group) {
        if (!IsDecided(*entry, group)) continue;
        fallbacks_.Remember(entry->groups.list.values[group], entry->answer.decisions[group]);
      }
    }
  }

  Mailbox& mailbox_;
  FollowedUes& followed_;
  Fallbacks fallbacks_;
  std::array<Entry, LA_MAX_OPEN_SLOTS> entries_{};
  size_t count_ = 0;  // of all submitted slots
  uint64_t last_sent_slot_ = 0;
};

}  // namespace linkadapt::client
