// What a failed block still lacks, and the BLER of its next round, from a map's numbers alone.
// docs/harq.md has the equations, and linkadapt/client/soft_bits.py is the same in Python.
#pragma once

#include <algorithm>
#include <cmath>

namespace linkadapt::client {

constexpr float kLogisticGain = 1.702f;

// Of a block whose SINR lies so many deviations above its threshold.
inline float LogisticBler(float stds) { return 1 / (1 + std::exp(std::clamp(kLogisticGain * stds, -80.0f, 80.0f))); }

// The information that a block's rounds have left in the receiver. A symbol at the SINR x brings
// log2(1 + x / gap) bits, with the gap at which the block's MCS has its threshold.
class SoftBits {
 public:
  // The first four are of its step, and `symbols` of its first round over all layers.
  SoftBits(uint32_t order, float code_rate, float threshold_db, float resent_worth, float symbols)
      : needed_(order * code_rate * symbols),
        gap_db_(threshold_db - 10 * std::log10(std::exp2(order * code_rate) - 1)),
        most_bits_(kMostRate * order),
        resent_worth_(resent_worth) {}

  float needed() const { return needed_; }

  void AddRound(float symbols, float sinr_db, float std_db) {
    const float worth = Worth() * symbols;
    const float bits = BitsAt(sinr_db);
    held_ += worth * bits;
    std_ += worth * (bits - BitsAt(sinr_db - std::max(std_db, kLeastStdDb)));
    half_missing_ = Missing(0.5f);
    tenth_missing_ = Missing(0.1f);
  }

  // Of one more round, given that those so far have failed.
  float BlerAfter(float symbols, float sinr_db, float std_db) const {
    const float worth = Worth() * symbols;
    if (tenth_missing_ / worth >= most_bits_) return 1;
    const float half_db = SinrDbFor(half_missing_ / worth);
    const float width_db = (SinrDbFor(tenth_missing_ / worth) - half_db) / kTenthProbit;
    return LogisticBler((sinr_db - half_db) / std::hypot(std_db, width_db));
  }

 private:
  static constexpr float kLeastStdDb = 0.5f;      // of a round that failed
  static constexpr float kMostRate = 0.95f;       // of a modulation's bits, which is what a very strong round brings
  static constexpr float kLeastStdShare = 0.02f;  // of the bits that a block needs
  static constexpr float kMostSurplusStds = 10;
  static constexpr float kTenthProbit = 1.2816f;

  // Of a further bit. A repeat loses only by what is known already.
  float Worth() const { return 1 - (1 - resent_worth_) * std::min(held_ / needed_, 1.0f); }

  // This share of such failed blocks lack more.
  float Missing(float share) const {
    const float deviation = std::max(std_, kLeastStdShare * needed_);
    const float surplus_stds = std::min((held_ - needed_) / deviation, kMostSurplusStds);
    const float tail = share * LogisticBler(surplus_stds);
    return deviation * (std::log((1 - tail) / tail) / kLogisticGain - surplus_stds);
  }

  float BitsAt(float sinr_db) const {
    return std::min(std::log2(1 + std::pow(10.0f, (sinr_db - gap_db_) / 10)), most_bits_);
  }

  float SinrDbFor(float bits) const { return gap_db_ + 10 * std::log10(std::expm1(bits * std::log(2.0f))); }

  float needed_, gap_db_, most_bits_, resent_worth_;
  float held_ = 0, std_ = 0;
  float half_missing_ = 0, tenth_missing_ = 0;
};

}  // namespace linkadapt::client
