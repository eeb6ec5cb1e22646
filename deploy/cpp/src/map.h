// One UE's MCS map in plain memory, and its lookup. docs/maps.md has the equations, and
// linkadapt/client/lookup.py is the same in Python.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <optional>
#include <utility>

#include "linkadapt.h"
#include "soft_bits.h"

namespace linkadapt::client {

// TS 38.211 clause 6.3.1.4: the DFT's size has no prime factor but 2, 3 and 5.
inline bool AllowsTransformPrecoding(uint32_t num_prbs) { return 656100000000 % num_prbs == 0; }  // 30^8

// The fields are those of McsMap in the proto file.
struct Map {
  static constexpr size_t kMostRanks = 4;
  static constexpr size_t kMostWidths = 8;
  static constexpr size_t kMostSteps = 64;
  static constexpr size_t kMostAges = 16;
  static constexpr size_t kMostPlaces = 40;
  static constexpr size_t kUciShares = 8;

  struct Entry {
    float sinr_db, std_db, margin_stds, probe_db, reported_sinr_db;
    uint32_t tpmi, best_num_layers;
    bool has_tpmi;
    char detector[LA_NAME_BYTES];
  };
  struct Step {
    uint8_t mcs_index, modulation_order, resent_mcs_index;
    float code_rate;
  };
  struct Age {
    float slots, forecast_db, forecast_std_db;
  };
  struct Place {
    float db, sinr_db;
  };

  uint64_t slot, expiry_slot, level_slot;
  uint32_t ue_id, num_prbs, data_res_per_prb;
  bool transform_precoding, takes_sinr;
  float unmendable_bler;
  uint32_t lowest_rank, num_ranks, num_widths, num_steps, num_ages, num_places;
  std::array<uint32_t, kMostWidths> widths;
  std::array<float, kMostWidths> log_widths;
  std::array<Age, kMostAges> ages;
  std::array<Place, kMostPlaces> places;
  std::array<std::array<Entry, kMostWidths>, kMostRanks> entries;
  std::array<Step, kMostSteps> steps;
  std::array<std::array<float, kMostSteps>, kUciShares> thresholds_db;
  bool has_harq, resizable;
  uint32_t max_rounds, round_cost_res;
  float most_resent_bler;
  std::array<float, kMostSteps> resent_worths;
};

struct Measurement {
  uint64_t slot;
  double sinr_db;
  bool is_failure;
  uint32_t num_prbs, num_layers;  // 0 if they are not known
};

class HeldMap {
 public:
  void Clear() { map_.expiry_slot = 0; }

  bool IsValid(uint64_t slot) const { return slot < map_.expiry_slot && slot + kEarlySlots >= map_.slot; }

  void Assign(const Map& map) {
    measured_slot_ = 0;
    surprise_db_.reset();
    probe_slot_.reset();
    map_ = map;
  }

  // It counts if it is newer than all that the map knew.
  void TakeIn(const Measurement& measured) {
    const bool is_new = map_.level_slot < measured.slot && measured.slot < map_.expiry_slot;
    if (!is_new || !map_.takes_sinr || measured.slot < measured_slot_) return;
    const std::optional<Link> link = LinkAt(measured.num_layers, measured.num_prbs ? measured.num_prbs : map_.num_prbs);
    if (!link || (measured.is_failure && measured.sinr_db < kUndecodableDb)) return;
    const Map::Age then = ForecastAt(measured.slot, map_.level_slot);
    const float expected_db = link->reported_sinr_db + PlaceOf(measured.slot).sinr_db + then.forecast_db;
    if (std::abs(measured.sinr_db - expected_db) > kStrayDb) return;
    measured_slot_ = measured.slot;
    measured_std_db_ = then.forecast_std_db;
    surprise_db_ = measured.sinr_db - expected_db;
  }

  // As `la_lookup`. False if it has no such grant.
  bool Lookup(const la_query& query, la_mcs& mcs) {
    if (!IsValid(query.slot)) return false;
    if (!probe_slot_) probe_slot_ = query.slot;
    const Move move = MoveTo(query.slot);
    const uint32_t most_prbs = query.num_prbs ? query.num_prbs : map_.num_prbs;
    if (query.buffer_bytes == 0) return Pick(query, most_prbs, move, mcs);
    const double prb_bits =
        8.0 * query.buffer_bytes / (1 - kTbsRounding) / std::min(map_.data_res_per_prb, kMostTbsResPerPrb);
    const uint32_t fewest_prbs =
        std::min<uint64_t>(query.reserved_res / map_.data_res_per_prb + uint64_t{1}, most_prbs);
    // The first width has a lower MCS than wider ones may, so the third may be below the second.
    for (uint32_t width = fewest_prbs, turn = 0; Pick(query, width, move, mcs); ++turn) {
      const double efficiency = mcs.num_layers * mcs.modulation_order * mcs.code_rate;
      uint32_t needed = std::min<double>(std::ceil(prb_bits / efficiency), most_prbs);
      needed = std::max(needed, turn < 2 ? fewest_prbs : width);
      while (map_.transform_precoding && needed < most_prbs && !AllowsTransformPrecoding(needed)) ++needed;
      if (needed == width) return true;
      width = needed;
    }
    return false;
  }

  // As `la_lookup` with earlier rounds: the size with the fewest PRBs to expect, where a failure costs
  // one more grant and round. If none is safe enough, it is the safest.
  bool Resend(const la_query& query, la_mcs& mcs) const {
    if (!IsValid(query.slot) || !map_.has_harq) return false;
    const la_transmission& first = query.earlier[0];
    size_t step = 0;
    while (step < map_.num_steps && map_.steps[step].mcs_index != first.mcs_index) ++step;
    const std::optional<SoftBits> soft = step < map_.num_steps ? SoftBitsOf(step, query) : std::nullopt;
    if (!soft) return false;
    const uint32_t first_prbs = first.allocation.num_prbs;
    const uint32_t widest = map_.widths[map_.num_widths - 1];
    const uint32_t most_prbs = std::min(!map_.resizable  ? first_prbs
                                        : query.num_prbs ? query.num_prbs
                                                         : widest,
                                        widest);
    const bool is_last = query.num_earlier + 1 >= map_.max_rounds;
    const float failure_prbs =
        first_prbs * (is_last ? 1 : kSizedShare) + float(map_.round_cost_res) / map_.data_res_per_prb;
    const Move move = MoveTo(query.slot);
    std::pair<float, float> least_cost{INFINITY, INFINITY};
    for (uint32_t size = map_.resizable ? 1 : first_prbs; size <= most_prbs; ++size) {
      const std::optional<Link> link = LinkAt(query.num_layers ? query.num_layers : first.num_layers, size);
      const float data_res = float(size) * map_.data_res_per_prb - query.reserved_res;
      if (!link || data_res <= 0 || (map_.transform_precoding && !AllowsTransformPrecoding(size))) continue;
      const float symbols = data_res * link->num_layers;
      const float bler = soft->BlerAfter(symbols, link->sinr_db + move.shift_db, std::hypot(link->std_db, move.std_db));
      const bool is_safe = bler <= map_.most_resent_bler;
      const auto cost = is_safe ? std::pair(0.0f, size + bler * failure_prbs) : std::pair(bler, -float(size));
      if (cost < least_cost) {
        least_cost = cost;
        mcs.mcs_index = map_.steps[step].resent_mcs_index;
        mcs.modulation_order = map_.steps[step].modulation_order;
        mcs.code_rate = soft->needed() / (symbols * mcs.modulation_order);
        mcs.is_probe = false;
        Describe(*link, size, bler, mcs);
      }
      if (least_cost < std::pair(0.0f, size + 1.0f)) break;
    }
    return std::isfinite(least_cost.first);
  }

 private:
  static constexpr uint64_t kEarlySlots = 64;  // before a map's own slot, from which it serves
  static constexpr float kMostSinrGain = 1.5f;
  static constexpr float kStepStds = 4;        // beyond which a fall of the SINR is no chance,
  static constexpr float kLeastStdDb = 0.25f;  // at this deviation or more
  // A SINR further from the expected one, or a failure below the second, is of a missed grant.
  static constexpr double kStrayDb = 12;
  static constexpr double kUndecodableDb = -7;
  static constexpr double kMostSinrDb = 100;
  static constexpr float kSizedShare = 0.3f;          // of the first round's size, which a resized one usually has
  static constexpr float kMostRateWithUci = 0.94f;    // A receiver need not try 0.95 or more.
  static constexpr uint32_t kMostTbsResPerPrb = 156;  // TS 38.214 clause 6.1.4.2
  static constexpr double kTbsRounding = 1.0 / 40;    // the most that its CRC and its rounding take from a TBS

  struct Link {  // an entry between two widths
    float sinr_db, std_db, margin_stds, reported_sinr_db;
    uint32_t num_layers;
    const Map::Entry* nearest;
  };
  struct Move {  // what a slot does to every entry
    float shift_db, std_db;
    bool is_probing;
  };

  static float Between(float low, float high, float share) { return low + share * (high - low); }

  const Map::Place& PlaceOf(uint64_t slot) const { return map_.places[slot % map_.num_places]; }

  // Linear between the ages, and level beyond them.
  Map::Age ForecastAt(uint64_t slot, uint64_t level_slot) const {
    const float age = static_cast<int64_t>(slot - level_slot);
    size_t above = 0;
    while (above < map_.num_ages && map_.ages[above].slots < age) ++above;
    if (above == 0 || above == map_.num_ages) return map_.ages[std::min<size_t>(above, map_.num_ages - 1)];
    const Map::Age& low = map_.ages[above - 1];
    const Map::Age& high = map_.ages[above];
    const float share = (age - low.slots) / (high.slots - low.slots);
    return {age, Between(low.forecast_db, high.forecast_db, share),
            Between(low.forecast_std_db, high.forecast_std_db, share)};
  }

  // A new SINR counts by as much as it narrows the forecast. The part of a fall that chance cannot
  // explain counts whole.
  Move MoveTo(uint64_t slot) const {
    const Map::Age forecast = ForecastAt(slot, map_.level_slot);
    Move move{forecast.forecast_db + PlaceOf(slot).db, forecast.forecast_std_db, slot == probe_slot_};
    if (!surprise_db_ || slot <= measured_slot_) return move;
    const float left_db = std::min(ForecastAt(slot, measured_slot_).forecast_std_db, move.std_db);
    const float explained_db = std::sqrt((move.std_db - left_db) * (move.std_db + left_db));
    float gain = 0;
    if (explained_db > 0) {
      gain = explained_db / std::max(measured_std_db_, explained_db / kMostSinrGain) * explained_db / move.std_db;
    }
    const float step_db = std::min(*surprise_db_ + kStepStds * std::max(measured_std_db_, kLeastStdDb), 0.0f);
    move.shift_db += gain * (*surprise_db_ - step_db) + step_db;
    move.std_db = left_db;
    return move;
  }

  // Linear in the logarithm of the width. 0 layers are the best rank's.
  std::optional<Link> LinkAt(uint32_t num_layers, uint32_t num_prbs) const {
    size_t high = 0;
    while (high + 1 < map_.num_widths && map_.widths[high] < num_prbs) ++high;
    const size_t low = high ? high - 1 : 0;
    float share = 1;
    if (map_.widths[low] < num_prbs && num_prbs < map_.widths[high]) {
      share = (std::log(float(num_prbs)) - map_.log_widths[low]) / (map_.log_widths[high] - map_.log_widths[low]);
    }
    const size_t nearest = share >= 0.5f ? high : low;
    if (num_layers == 0) num_layers = map_.entries[0][nearest].best_num_layers;
    if (num_layers < map_.lowest_rank || num_layers - map_.lowest_rank >= map_.num_ranks) return std::nullopt;
    const auto& entries = map_.entries[num_layers - map_.lowest_rank];
    return Link{Between(entries[low].sinr_db, entries[high].sinr_db, share),
                Between(entries[low].std_db, entries[high].std_db, share),
                Between(entries[low].margin_stds, entries[high].margin_stds, share),
                Between(entries[low].reported_sinr_db, entries[high].reported_sinr_db, share),
                num_layers,
                &entries[nearest]};
  }

  float ThresholdDb(size_t step, float uci_share) const {
    if (uci_share == 0) return map_.thresholds_db[0][step];
    const size_t below = std::min<size_t>(uci_share * Map::kUciShares, Map::kUciShares - 2);
    return Between(map_.thresholds_db[below][step], map_.thresholds_db[below + 1][step],
                   uci_share * Map::kUciShares - below);
  }

  bool Carries(size_t step, float uci_share, float usable_db) const {
    if (uci_share > 0 && map_.steps[step].code_rate > kMostRateWithUci * (1 - uci_share)) return false;
    return ThresholdDb(step, uci_share) <= usable_db;
  }

  bool Pick(const la_query& query, uint32_t num_prbs, const Move& move, la_mcs& mcs) const {
    if (num_prbs > map_.widths[map_.num_widths - 1]) return false;
    const std::optional<Link> link = LinkAt(query.num_layers, num_prbs);
    const float uci_share = float(query.reserved_res) / (num_prbs * map_.data_res_per_prb);
    if (!link || uci_share >= 1) return false;
    const float sinr_db = link->sinr_db + move.shift_db;
    const float std_db = std::sqrt(link->std_db * link->std_db + move.std_db * move.std_db);
    const float probe_db = move.is_probing ? link->nearest->probe_db : 0;
    const float usable_db = sinr_db - link->margin_stds * std_db + probe_db;
    size_t step = map_.num_steps - 1;
    while (step > 0 && !Carries(step, uci_share, usable_db)) --step;
    const float bler = LogisticBler((sinr_db - ThresholdDb(step, uci_share)) / std_db);
    mcs.mcs_index = map_.steps[step].mcs_index;
    mcs.modulation_order = map_.steps[step].modulation_order;
    mcs.code_rate = map_.steps[step].code_rate;
    mcs.is_probe = probe_db > 0;
    Describe(*link, num_prbs, bler, mcs);
    return true;
  }

  void Describe(const Link& link, uint32_t num_prbs, float bler, la_mcs& mcs) const {
    mcs.predicted_bler = map_.unmendable_bler + (1 - map_.unmendable_bler) * bler;
    mcs.num_prbs = num_prbs;
    mcs.num_layers = link.num_layers;
    mcs.has_tpmi = link.nearest->has_tpmi;
    mcs.tpmi = link.nearest->tpmi;
    mcs.detector = link.nearest->detector;
  }

  // An entry's two SINRs tell how a measured one differs from that which decides a CRC.
  std::optional<SoftBits> SoftBitsOf(size_t step, const la_query& query) const {
    std::optional<SoftBits> soft;
    for (const la_transmission* sent = query.earlier; sent != query.earlier + query.num_earlier; ++sent) {
      const uint32_t num_prbs = sent->allocation.num_prbs;
      const std::optional<Link> link =
          LinkAt(sent->num_layers ? sent->num_layers : query.earlier->num_layers, num_prbs);
      const float all_res = float(num_prbs) * map_.data_res_per_prb;
      if (!link || sent->reserved_res >= all_res) return std::nullopt;
      if (!soft) {
        soft.emplace(map_.steps[step].modulation_order, map_.steps[step].code_rate, ThresholdDb(step, 0),
                     map_.resent_worths[step], all_res * link->num_layers);
      }
      // A PHY gives a round that it never received an SINR that is very low, or not finite.
      const bool was_received = std::abs(sent->effective_sinr_db) <= kMostSinrDb;
      const float sinr_db = was_received ? sent->effective_sinr_db : -kMostSinrDb;
      soft->AddRound((all_res - sent->reserved_res) * link->num_layers,
                     sinr_db + link->sinr_db - link->reported_sinr_db, link->std_db);
    }
    return soft;
  }

  uint64_t measured_slot_ = 0;
  float measured_std_db_ = 0;         // of the forecast for that slot
  std::optional<float> surprise_db_;  // the newest measurement, over the expected one
  std::optional<uint64_t> probe_slot_;
  Map map_{};
};

}  // namespace linkadapt::client
