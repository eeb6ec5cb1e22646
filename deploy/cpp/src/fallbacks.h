// Each UE's grant for when the server gives none. Only the real-time thread uses it.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>

#include "map.h"

namespace linkadapt::client {

class Fallbacks {
 public:
  void Remember(const la_group& group, const la_decision& decision) {
    for (size_t place = 0; place < group.num_ues; ++place) {
      const la_ue& ue = group.ues[place];
      const la_grant& grant = decision.grants[place];
      if (IsResent(ue)) continue;  // its MCS index names only a modulation
      Entry& entry = EntryOf(ue.ue_id);
      entry.is_used = true;
      entry.ue_id = ue.ue_id;
      entry.mcs_index = grant.mcs_index - std::min(grant.mcs_index, kStepsDown);
      entry.num_prbs = decision.num_prbs;
      entry.num_layers = grant.num_layers;
      entry.tpmi = grant.tpmi;
      entry.transform_precoding = ue.transform_precoding;
      std::memcpy(entry.mcs_table, ue.mcs_table, sizeof entry.mcs_table);
    }
  }

  void Lower(uint32_t ue_id) {
    Entry& entry = EntryOf(ue_id);
    if (entry.ue_id == ue_id && entry.mcs_index > 0) --entry.mcs_index;
  }

  void Forget(uint32_t ue_id) {
    Entry& entry = EntryOf(ue_id);
    if (entry.ue_id == ue_id) entry.is_used = false;
  }

  la_decision DecisionFor(const la_group& group) {
    la_decision decision{};
    decision.num_prbs = WidthFor(group);
    decision.num_grants = group.num_ues;
    for (size_t ue = 0; ue < group.num_ues; ++ue) decision.grants[ue] = GrantFor(group.ues[ue], decision.num_prbs);
    return decision;
  }

 private:
  static constexpr uint32_t kStepsDown = 2;  // An MCS is about 1 dB from the next.

  struct Entry {
    bool is_used;
    uint32_t ue_id, mcs_index, num_prbs, num_layers, tpmi;
    bool transform_precoding;
    char mcs_table[LA_NAME_BYTES];
  };

  static bool IsResent(const la_ue& ue) { return ue.retransmission_of != 0 || ue.num_earlier > 0; }

  // Where the width is open: that of its UEs' narrowest last grant.
  uint32_t WidthFor(const la_group& group) {
    const uint32_t most = group.allocation.num_prbs;
    if (group.min_prbs == 0 || group.min_prbs > most) return most;
    uint32_t width = most;
    bool is_precoded = false;
    for (const la_ue* ue = group.ues; ue != group.ues + group.num_ues; ++ue) {
      const Entry& last = EntryOf(ue->ue_id);
      if (!IsResent(*ue) && Serves(last, *ue)) width = std::clamp(last.num_prbs, group.min_prbs, width);
      is_precoded |= ue->transform_precoding;
    }
    while (is_precoded && width > group.min_prbs && !AllowsTransformPrecoding(width)) --width;
    while (is_precoded && width < most && !AllowsTransformPrecoding(width)) ++width;
    return width;
  }

  la_grant GrantFor(const la_ue& ue, uint32_t num_prbs) {
    la_grant grant{};
    grant.ue_id = ue.ue_id;
    grant.mcs_index = ue.fallback_mcs;
    grant.num_layers = ue.max_rank > 0 ? 1 : std::max(ue.num_layers, 1u);
    if (IsResent(ue)) return grant;
    if (const Entry& last = EntryOf(ue.ue_id); Serves(last, ue)) {
      const double weaker_db = PowerDb(ue, last.num_prbs) - PowerDb(ue, num_prbs);
      grant.mcs_index = last.mcs_index;
      if (weaker_db > 0) grant.mcs_index -= std::min<double>(std::ceil(weaker_db), last.mcs_index);
      grant.num_layers = last.num_layers;
      grant.tpmi = last.tpmi;
    }
    grant.mcs_index = std::max(grant.mcs_index, ue.min_mcs);
    if (ue.has_max_mcs) grant.mcs_index = std::min(grant.mcs_index, ue.max_mcs);
    return grant;
  }

  // What a limited power takes off each of so many PRBs.
  static double PowerDb(const la_ue& ue, uint32_t num_prbs) {
    if (ue.power_headroom_prbs == 0 || num_prbs == 0) return 0;
    return std::min(ue.power_headroom_db + 10 * std::log10(double(ue.power_headroom_prbs) / num_prbs), 0.0);
  }

  // An MCS says nothing of another table, or of more layers.
  static bool Serves(const Entry& last, const la_ue& ue) {
    const bool rank_fits =
        ue.max_rank > 0 ? last.num_layers <= ue.max_rank : last.num_layers == std::max(ue.num_layers, 1u);
    return last.is_used && last.ue_id == ue.ue_id && rank_fits && last.transform_precoding == ue.transform_precoding &&
           std::strcmp(last.mcs_table, ue.mcs_table) == 0;
  }

  // One for each RNTI. Of two wider ids that share their low 16 bits, the one granted last has it.
  Entry& EntryOf(uint32_t ue_id) { return entries_[ue_id % entries_.size()]; }
  std::array<Entry, 1 << 16> entries_{};
};

}  // namespace linkadapt::client
