// All that the real-time thread shares with the I/O threads.
#pragma once

#include <semaphore.h>

#include <algorithm>
#include <chrono>
#include <optional>

#include "linkadapt.h"
#include "map.h"
#include "ring.h"

namespace linkadapt::client {

using Clock = std::chrono::steady_clock;

// Up to kSize values, held in place.
template <typename Value, size_t kSize>
struct List {
  std::array<Value, kSize> values;
  size_t size;

  void Assign(const Value* first, size_t count) {
    std::copy_n(first, count, values.begin());
    size = count;
  }
  Value* begin() { return values.data(); }
  Value* end() { return values.data() + size; }
  const Value* begin() const { return values.data(); }
  const Value* end() const { return values.data() + size; }
};

// A copy of a slot's groups, whose pointers lead into itself.
struct Groups {
  List<la_group, LA_MAX_GROUPS> list;
  std::array<List<la_ue, LA_MAX_UES_IN_GROUP>, LA_MAX_GROUPS> ues;

  void Assign(const la_slot& slot) {
    list.Assign(slot.groups, slot.num_groups);
    for (size_t index = 0; index < slot.num_groups; ++index) {
      ues[index].Assign(slot.groups[index].ues, slot.groups[index].num_ues);
      list.values[index].ues = ues[index].begin();
    }
  }
};

struct Followed {
  la_ue ue;
  la_allocation allocation;
};

// A copy of a whole slot, with the UEs that are followed from it on.
struct Submitted {
  uint64_t slot;
  uint64_t number;  // among all that were submitted
  Clock::time_point at;
  bool can_wait;  // It holds only feedback, which goes with a later slot's message.
  Groups groups;
  std::optional<la_plan> plan;  // whose pointer leads to the next
  List<la_weighted_ue, LA_MAX_PLANNED_UES> planned_ues;
  List<la_feedback, LA_MAX_FEEDBACK> feedback;
  List<uint32_t, LA_MAX_RELEASES> released_ue_ids;
  List<Followed, 64> followed;
  List<la_srs_report, LA_MAX_REPORTS> reports;
  std::array<char, LA_MAX_REPORT_BYTES> matrices;

  void Assign(const la_slot& given) {
    slot = given.slot;
    at = Clock::now();
    groups.Assign(given);
    plan.reset();
    if (given.plan) {
      planned_ues.Assign(given.plan->ues, given.plan->num_ues);
      plan.emplace(*given.plan).ues = planned_ues.begin();
    }
    feedback.Assign(given.feedback, given.num_feedback);
    released_ue_ids.Assign(given.released_ue_ids, given.num_released);
    reports.Assign(given.reports, given.num_reports);
    char* room = matrices.data();
    for (la_srs_report& report : reports) {
      const auto* matrix = static_cast<const char*>(report.channel_matrix);
      report.channel_matrix = room;
      room = std::copy_n(matrix, report.channel_matrix_bytes, room);
    }
  }
};

struct Answered {
  uint64_t number;   // of its slot, as in `Submitted`
  la_answer answer;  // a group that was refused has a decision id of 0
};

struct Mapped {
  uint64_t number;  // of the slot that it came with
  Map map;
};

struct Mailbox {
  Mailbox() { sem_init(&doorbell, 0, 0); }
  ~Mailbox() { sem_destroy(&doorbell); }

  Ring<Submitted, 16> submitted;
  sem_t doorbell;  // posted after each push of those. A post never waits.
  Ring<Answered, LA_MAX_OPEN_SLOTS> answered;
  Ring<Mapped, 256> mapped;

  // Any thread may mark a slot that will get no answer.
  void MarkLost(uint64_t number) { lost[number % lost.size()] = number + 1; }
  bool IsLost(uint64_t number) const { return lost[number % lost.size()] == number + 1; }
  std::array<std::atomic<uint64_t>, 4 * LA_MAX_OPEN_SLOTS> lost{};

  // The fields of `la_stats`.
  std::atomic<bool> is_connected{false};
  std::atomic<size_t> replica{0};
  std::atomic<uint64_t> failovers{0}, handovers{0}, late_answers{0}, feedback_applied{0}, maps{0}, refusals{0};
};

}  // namespace linkadapt::client
