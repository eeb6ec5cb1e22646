#include <dlfcn.h>
#include <google/protobuf/text_format.h>
#include <gtest/gtest.h>
#include <linkadapt.h>

#include <cmath>
#include <functional>

#include "scripted_server.h"

// Every allocation and every lock of a mutex passes through these, so a test can count its own.
static thread_local long allocations_and_locks = 0;
extern "C" void* __libc_malloc(size_t);
extern "C" void* malloc(size_t bytes) noexcept {
  ++allocations_and_locks;
  return __libc_malloc(bytes);
}
extern "C" int pthread_mutex_lock(pthread_mutex_t* mutex) noexcept {
  static std::atomic<int (*)(pthread_mutex_t*)> next{nullptr};
  if (!next) next = reinterpret_cast<int (*)(pthread_mutex_t*)>(dlsym(RTLD_NEXT, "pthread_mutex_lock"));
  ++allocations_and_locks;
  return next.load()(mutex);
}

namespace {

constexpr uint64_t kCell = 7;

bool Soon(const std::function<bool()>& condition) {
  for (int tries = 0; tries < 20000; ++tries) {
    if (condition()) return true;
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
  return false;
}

la_srs_report ReportOf(uint32_t ue_id) {
  la_srs_report report{};
  report.ue_id = ue_id;
  report.channel_matrix = "iq";
  report.channel_matrix_bytes = 2;
  return report;
}

class Client : public testing::Test {
 protected:
  void Open(uint32_t give_up_ms = 60000) {
    const char* addresses[] = {first.address.c_str(), second.address.c_str()};
    la_config config{};
    config.addresses = addresses;
    config.num_addresses = 2;
    config.cell_id = kCell;
    config.max_in_flight = 3;
    config.give_up_ms = give_up_ms;
    ASSERT_EQ(la_open(&config, &client), LA_OK);
    ASSERT_TRUE(Soon([&] { return Stats().is_connected; }));
  }
  void TearDown() override { la_close(client); }

  // One group of `ue`, with whatever else `extra` holds.
  la_status Submit(la_slot extra = {}) {
    group.ues = &ue;
    group.num_ues = 1;
    extra.slot = ++slot;
    extra.groups = &group;
    extra.num_groups = 1;
    return la_submit(client, &extra);
  }

  la_status Submit(const la_feedback& told) {
    la_slot extra{};
    extra.feedback = &told;
    extra.num_feedback = 1;
    return Submit(extra);
  }

  la_status Submit(const la_srs_report& report) {
    la_slot extra{};
    extra.reports = &report;
    extra.num_reports = 1;
    return Submit(extra);
  }

  la_status Submit(const la_plan& plan) {
    la_slot extra{};
    extra.plan = &plan;
    return SubmitWithoutGroups(extra);
  }

  bool IsAnswered(uint64_t which) {
    return Soon([&] { return la_poll(client, which, false, &answer) == LA_OK; });
  }

  uint32_t FallbackMcs() {
    EXPECT_EQ(la_poll(client, slot, true, &answer), LA_FALLBACK);
    EXPECT_EQ(answer.decisions[0].decision_id, 0u);
    return answer.decisions[0].grants[0].mcs_index;
  }

  la_status SubmitWithoutGroups(la_slot extra = {}) {
    extra.slot = ++slot;
    return la_submit(client, &extra);
  }

  void Follow() {
    const la_allocation band{0, 50};
    ASSERT_EQ(la_follow(client, &ue, 1, &band), LA_OK);
  }

  // -1 with no map.
  int MappedMcs(uint64_t slots_ahead = 1) {
    const la_query query{ue.ue_id, slot + slots_ahead};
    la_mcs mcs;
    return la_lookup(client, &query, &mcs) == LA_OK ? int(mcs.mcs_index) : -1;
  }

  bool GetsAMap() {
    return Soon([&] { return SubmitWithoutGroups() == LA_OK && MappedMcs() >= 0; });
  }

  void MoveToTheSecond() {
    first.Stop();
    ASSERT_TRUE(Soon([&] { return IsOnTheSecond(); }));
  }

  la_stats Stats() const {
    la_stats stats;
    la_get_stats(client, &stats);
    return stats;
  }

  bool IsOnTheSecond() const { return Stats().replica == 1 && Stats().is_connected; }

  ScriptedServer first, second;
  la_client* client = nullptr;
  uint64_t slot = 0;
  la_ue ue = [] {
    la_ue usual{};
    usual.ue_id = 20;
    usual.fallback_mcs = 4;
    return usual;
  }();
  la_group group{};
  la_answer answer{};
};

TEST_F(Client, SeveralSlotsAreInFlightAndEachGetsItsOwnAnswer) {
  Open();
  first.is_held = true;
  for (ue.ue_id = 11; ue.ue_id <= 13; ++ue.ue_id) ASSERT_EQ(Submit(), LA_OK);
  EXPECT_EQ(la_poll(client, 1, false, &answer), LA_PENDING);
  first.is_held = false;
  for (uint64_t which : {3, 1, 2}) {
    ASSERT_TRUE(IsAnswered(which));
    EXPECT_EQ(answer.decisions[0].decision_id, 1000 + which);
    EXPECT_EQ(answer.decisions[0].grants[0].mcs_index, 10 + which);
    EXPECT_STREQ(answer.decisions[0].detector, "lmmse");
  }
}

TEST_F(Client, ALateAnswerIsDropped) {
  Open();
  first.is_held = true;
  Submit();
  EXPECT_EQ(FallbackMcs(), 4u);
  first.is_held = false;
  ue.ue_id = 21;
  Submit();
  ASSERT_TRUE(IsAnswered(2));
  EXPECT_EQ(Stats().late_answers, 1u);
  EXPECT_EQ(la_poll(client, 1, false, &answer), LA_FALLBACK);
  EXPECT_EQ(answer.decisions[0].grants[0].mcs_index, 4u);
}

TEST_F(Client, AFallbackFollowsTheLastGrantAndItsOwnNacks) {
  Open();
  Submit();
  ASSERT_TRUE(IsAnswered(1));
  first.is_held = true;
  Submit();
  EXPECT_EQ(FallbackMcs(), 18u);
  la_feedback nack{};
  nack.ue_id = ue.ue_id;
  nack.outcome = LA_NACK;
  Submit(nack);
  EXPECT_EQ(FallbackMcs(), 17u);
  ue.has_max_mcs = true;
  ue.max_mcs = 9;
  Submit();
  EXPECT_EQ(FallbackMcs(), 9u);
  std::strcpy(ue.mcs_table, "qam256");
  Submit();
  EXPECT_EQ(FallbackMcs(), 4u);
  ue.mcs_table[0] = '\0';
  la_slot release{};
  release.released_ue_ids = &ue.ue_id;
  release.num_released = 1;
  Submit(release);
  EXPECT_EQ(FallbackMcs(), 4u);
}

TEST_F(Client, ARefusedGroupFallsBackAndSaysWhy) {
  Open();
  ue.ue_id = ScriptedServer::kRefusedUe;
  Submit();
  ASSERT_TRUE(IsAnswered(1));
  EXPECT_EQ(answer.decisions[0].decision_id, 0u);
  EXPECT_EQ(answer.decisions[0].grants[0].mcs_index, 4u);
  EXPECT_STREQ(answer.error, "groups[0].ues[0]: is refused");
}

TEST_F(Client, ASlotThatIsNotSentKeepsItsFeedback) {
  Open();
  first.is_held = true;
  la_feedback ack{};
  ack.decision_id = 1;
  ack.outcome = LA_ACK;
  for (int count = 0; count < 40; ++count) {
    ASSERT_TRUE(Soon([&] { return Submit(ack) == LA_OK; }));
  }
  first.is_held = false;
  EXPECT_TRUE(Soon([&] { return Submit() == LA_OK && Stats().feedback_applied == 40; }));
  EXPECT_GT(first.requests()[3].slot(), 20u);  // the ring holds 16, so the ones before were skipped
}

TEST_F(Client, TheRealTimeCallsNeitherAllocateNorLock) {
  const long at_start = allocations_and_locks;
  Open();
  ASSERT_GT(allocations_and_locks, at_start);  // so they are counted
  long counted = 0, answered = 0, mapped = 0;
  for (int turn = 0; turn < 300; ++turn) {
    if (turn == 100) first.Stop();
    if (turn == 200) second.is_held = true;
    const long before = allocations_and_locks;
    if (turn % 50 == 0) Follow();
    const la_weighted_ue weighted{ue, 1};
    Submit(la_plan{{0, 50}, &weighted, 1});
    Submit(ReportOf(20));
    mapped += MappedMcs() >= 0;
    std::this_thread::sleep_for(std::chrono::milliseconds(2));
    answered += la_poll(client, slot, true, &answer) == LA_OK;
    la_poll(client, slot + 1, true, &answer);
    counted += allocations_and_locks - before;
  }
  EXPECT_EQ(counted, 0);
  EXPECT_GT(answered, 0);
  EXPECT_GT(mapped, 0);
}

TEST_F(Client, AFailedReplicaIsLeftAndTheNextGetsTheReports) {
  Open();
  Submit(ReportOf(20));
  Submit(ReportOf(21));
  const uint32_t gone = 21;
  la_slot release{};
  release.released_ue_ids = &gone;
  release.num_released = 1;
  Submit(release);
  ASSERT_TRUE(IsAnswered(3));
  MoveToTheSecond();
  Submit();
  ASSERT_TRUE(IsAnswered(4));
  ASSERT_EQ(second.requests()[0].srs_reports_size(), 1);
  EXPECT_EQ(second.requests()[0].srs_reports(0).channel_matrix(), "iq");
  EXPECT_EQ(Stats().failovers, 1u);
}

TEST_F(Client, ASilentReplicaIsLeft) {
  Open(/*give_up_ms=*/300);
  first.is_held = true;
  Submit();
  EXPECT_TRUE(Soon([&] { return IsOnTheSecond(); }));
}

TEST_F(Client, ADrainingReplicaHandsTheCellOver) {
  Open();
  first.is_draining = true;
  Submit();
  ASSERT_TRUE(Soon([&] { return IsOnTheSecond(); }));
  EXPECT_EQ(second.cell_that_was_set, kCell);
  EXPECT_EQ(Stats().handovers, 1u);
  EXPECT_EQ(Stats().failovers, 0u);
}

TEST_F(Client, ADrainingReplicaServesOnWhileThereIsNoOther) {
  second.Stop();
  Open();
  first.is_draining = true;
  for (int turn = 0; turn < 5; ++turn) {
    Submit();
    ASSERT_TRUE(IsAnswered(slot));
    std::this_thread::sleep_for(std::chrono::milliseconds(50));
  }
  EXPECT_EQ(Stats().failovers + Stats().handovers, 0u);
}

TEST_F(Client, EachFieldReachesItsNamesake) {
  Open();
  ue = {5, 2, "qam256", 0.01, 3, true, 20, true, true, 48, -3.0, 4, LA_COHERENCE_FULL, 6.0, 10, 500, 77, 2, 0};
  group.allocation = {4, 24, 12, 6, 18};
  group.min_prbs = 2;
  group.max_layers = 3;
  Follow();
  const la_feedback told[] = {
      {9, 5, LA_NACK, 1, true, 0, true, 7.5, true, 0, {1, 2, 0, 0, 0}},
      {9, 6, LA_ACK, 0, false, 0, true, NAN, false, 0, {}},
      {0, 7, LA_NACK, 0, false, 0, true, 3.0, false, 0, {}},
      {0, 8, LA_ACK, 0, false, 0, false, 0, false, 0, {}},
      {0, 9, LA_ACK, 0, true, 4, false, 0, true, 6, {0, 8}, "qam256", 2, -3.0, 12, 2, {5, 6}},
  };
  const la_srs_report report = {5, 0, 1, 2, 3, 4, 8, 16, "iq", 2, true, 0.0, true, 0.5};
  la_slot extra{};
  extra.feedback = told;
  extra.num_feedback = 5;
  extra.reports = &report;
  extra.num_reports = 1;
  Submit(extra);
  ASSERT_TRUE(IsAnswered(1));
  v1::SlotRequest expected;
  ASSERT_TRUE(google::protobuf::TextFormat::ParseFromString(R"(
      cell_id: 7 slot: 1
      feedback { decision_id: 9 ue_id: 5 outcome: OUTCOME_NACK harq_round: 1 used_mcs: 0 sinr_db: 7.5 slot: 0
                 used_allocation { start_prb: 1 num_prbs: 2 } }
      feedback { decision_id: 9 ue_id: 6 outcome: OUTCOME_ACK }
      feedback { ue_id: 7 outcome: OUTCOME_NACK sinr_db: 3 }
      feedback { ue_id: 9 outcome: OUTCOME_ACK used_mcs: 4 slot: 6 used_allocation { num_prbs: 8 } mcs_table: "qam256"
                 num_layers: 2 partner_ue_ids: [5, 6] power_headroom { db: -3 num_prbs: 12 } }
      follow { allocation { num_prbs: 50 }
               ues { ue_id: 5 num_layers: 2 mcs_table: "qam256" target_bler: 0.01 min_mcs: 3 max_mcs: 20
                     transform_precoding: true pi2_bpsk: true power_headroom { db: 6 num_prbs: 10 }
                     srs { power_offset_db: -3 codebook { max_rank: 4 coherence: COHERENCE_FULL } } } }
      srs_reports { ue_id: 5 slot: 0 iq_representation: 1 num_ports: 2 num_antennas: 3 num_prgs: 4 prg_size: 8
                    start_prb: 16 channel_matrix: "iq" snr_db: 0 estimate_noise: 0.5 }
      groups {
        allocation { start_prb: 4 num_prbs: 24 num_symbols: 12 dmrs_res_per_prb: 6 overhead_res_per_prb: 18 }
        min_prbs: 2 max_layers: 3
        ues { ue_id: 5 num_layers: 2 mcs_table: "qam256" target_bler: 0.01 min_mcs: 3 max_mcs: 20
              transform_precoding: true pi2_bpsk: true reserved_res: 48
              srs { power_offset_db: -3 codebook { max_rank: 4 coherence: COHERENCE_FULL } }
              power_headroom { db: 6 num_prbs: 10 } buffer_bytes: 500 retransmission { decision_id: 77 rv: 2 } } })",
                                                            &expected));
  EXPECT_EQ(first.requests()[0].DebugString(), expected.DebugString());
}

TEST_F(Client, AMapServesUntilItExpiresOrItsUeIsReleased) {
  Open();
  Follow();
  EXPECT_EQ(MappedMcs(), -1);
  ASSERT_TRUE(GetsAMap());
  EXPECT_EQ(MappedMcs(), 20);
  EXPECT_EQ(MappedMcs(ScriptedServer::kMapLifeSlots), -1);
  la_slot release{};
  release.released_ue_ids = &ue.ue_id;
  release.num_released = 1;
  SubmitWithoutGroups(release);
  EXPECT_EQ(MappedMcs(), -1);
}

TEST_F(Client, ANewSinrMovesALookupBeforeTheServerHasAnswered) {
  Open();
  Follow();
  SubmitWithoutGroups();
  ASSERT_TRUE(IsAnswered(1));
  first.is_held = true;
  la_feedback told{};
  told.ue_id = ue.ue_id;
  told.has_sinr = true;
  told.sinr_db = 14.5;
  Submit(told);
  EXPECT_EQ(MappedMcs(), 16);
  told.outcome = LA_NACK;  // a missed grant
  told.sinr_db = -20;
  Submit(told);
  EXPECT_EQ(MappedMcs(), 16);
}

TEST_F(Client, AMapFromBeforeAUeWasFollowedAgainIsDropped) {
  Open();
  Follow();
  SubmitWithoutGroups();
  ASSERT_TRUE(IsAnswered(1));
  first.is_held = true;
  Follow();
  SubmitWithoutGroups();
  EXPECT_EQ(MappedMcs(), -1);
  first.is_held = false;
  EXPECT_TRUE(GetsAMap());
}

TEST_F(Client, MostEmptySlotsAreNotSentAndTheNextReplicaIsToldWhomToFollow) {
  Open();
  Follow();
  for (int count = 0; count < 33; ++count) {
    SubmitWithoutGroups();
    ASSERT_TRUE(IsAnswered(slot));
  }
  EXPECT_EQ(first.requests().size(), 3u);
  MoveToTheSecond();
  Submit();
  ASSERT_TRUE(IsAnswered(slot));
  ASSERT_EQ(second.requests()[0].follow_size(), 1);
  EXPECT_EQ(second.requests()[0].follow(0).ues(0).ue_id(), 20u);
}

TEST_F(Client, FeedbackForAUeWithAMapIsGatheredAndAllOfItArrivesInOrder) {
  Open();
  Follow();
  SubmitWithoutGroups();
  ASSERT_TRUE(IsAnswered(1));
  la_feedback told{};
  told.ue_id = ue.ue_id;
  told.has_slot = told.has_sinr = true;
  told.sinr_db = 14.5;
  la_slot with_feedback{};
  with_feedback.feedback = &told;
  with_feedback.num_feedback = 1;
  for (int count = 0; count < 16; ++count) {
    told.slot = slot;
    SubmitWithoutGroups(with_feedback);
    ASSERT_TRUE(IsAnswered(slot));
  }
  const auto requests = first.requests();
  ASSERT_EQ(requests.size(), 2u);
  ASSERT_EQ(requests[1].feedback_size(), 16);
  for (int place = 0; place < 16; ++place) EXPECT_EQ(requests[1].feedback(place).slot(), 1u + place);
  told.ue_id += 1;  // which has no map
  SubmitWithoutGroups(with_feedback);
  ASSERT_TRUE(IsAnswered(slot));
  EXPECT_EQ(first.requests().size(), 3u);
}

TEST_F(Client, AsManyUesAsTheLimitAreFollowedAndReleasesMakeRoom) {
  Open();
  const la_allocation band{0, 50};
  std::vector<la_ue> ues(LA_MAX_FOLLOWED);
  for (size_t place = 0; place < ues.size(); ++place) ues[place].ue_id = 4093 * (place + 1);  // in one chain
  ASSERT_EQ(la_follow(client, ues.data(), ues.size(), &band), LA_OK);
  EXPECT_EQ(la_follow(client, &ue, 1, &band), LA_INVALID);
  for (int count = 0; count < 16; ++count) {
    SubmitWithoutGroups();
    ASSERT_TRUE(IsAnswered(slot));
  }
  la_slot release{};
  release.released_ue_ids = &ues[500].ue_id;
  release.num_released = 1;
  SubmitWithoutGroups(release);
  Follow();
  EXPECT_TRUE(GetsAMap());
  for (size_t place : {0, 499, 500, 501, 1023}) {
    ue = ues[place];
    EXPECT_EQ(MappedMcs() >= 0, place != 500);
  }
}

TEST_F(Client, AFallbackIsNoWiderThanTheLastGrantOrElseHasALowerMcs) {
  Open();
  group.allocation.num_prbs = 40;
  group.min_prbs = 4;
  ue.power_headroom_prbs = 4;
  Submit();
  ASSERT_TRUE(IsAnswered(1));
  first.is_held = true;
  Submit();
  EXPECT_EQ(FallbackMcs(), 18u);
  EXPECT_EQ(answer.decisions[0].num_prbs, 4u);
  group.min_prbs = 0;
  group.allocation.num_prbs = 39;
  Submit();
  EXPECT_EQ(FallbackMcs(), 8u);
  EXPECT_EQ(answer.decisions[0].num_prbs, 39u);
}

TEST_F(Client, ReportsAreRepeatedByAgeAlsoAfterASlotFarAhead) {
  Open();
  for (uint32_t hop : {2, 0, 1}) {
    la_srs_report report = ReportOf(20);
    report.start_prb = 16 * hop;
    report.slot = slot += 200;
    Submit(report);
    ASSERT_TRUE(IsAnswered(slot));
  }
  slot += 1000000;
  ASSERT_EQ(Submit(), LA_OK);
  slot -= 1000000;
  ASSERT_EQ(Submit(), LA_OK);
  ASSERT_TRUE(IsAnswered(slot));
  MoveToTheSecond();
  Submit();
  ASSERT_TRUE(IsAnswered(slot));
  std::vector<uint32_t> starts;
  const v1::SlotRequest repeated = second.requests()[0];
  for (const v1::SrsReport& report : repeated.srs_reports()) starts.push_back(report.start_prb());
  EXPECT_EQ(starts, (std::vector<uint32_t>{32, 0, 16}));
}

TEST_F(Client, ASlotThatCanGetNoAnswerIsNotLeftPending) {
  Open();
  first.is_held = true;
  for (int count = 0; count < 4; ++count) Submit();
  const auto falls_back = [&](uint64_t which) {
    return Soon([&] { return la_poll(client, which, false, &answer) == LA_FALLBACK; });
  };
  EXPECT_TRUE(falls_back(4));  // beyond max_in_flight
  EXPECT_EQ(la_poll(client, 1, false, &answer), LA_PENDING);
  first.Stop();
  EXPECT_TRUE(falls_back(1) && falls_back(3));
}

TEST_F(Client, ABlockFromBeforeAMoveOrWithNoIdIsResentWithItsRounds) {
  Open();
  group.allocation.num_prbs = 24;
  for (uint32_t rv : {0, 2}) {
    ue.rv = rv;
    Submit();
    ASSERT_TRUE(IsAnswered(slot));
    ue.retransmission_of = answer.decisions[0].decision_id;
  }
  EXPECT_EQ(first.requests()[1].groups(0).ues(0).retransmission().decision_id(), 1001u);
  MoveToTheSecond();
  ue.rv = 3;
  Submit();
  ue.retransmission_of = 0;
  ue.num_earlier = 1;
  ue.earlier[0] = {9, 4.5, 0, {0, 8}, 1, 0};
  Submit();
  ASSERT_TRUE(IsAnswered(slot));
  const auto resent = [&](size_t place) {
    return second.requests()[place].groups(0).ues(0).retransmission().ShortDebugString();
  };
  EXPECT_EQ(resent(0),
            "rv: 3 earlier { mcs_index: 20 effective_sinr_db: 0 allocation { num_prbs: 24 } num_layers: 1 } "
            "earlier { mcs_index: 20 effective_sinr_db: 0 rv: 2 allocation { num_prbs: 24 } num_layers: 1 }");
  EXPECT_EQ(resent(1),
            "rv: 3 earlier { mcs_index: 9 effective_sinr_db: 4.5 allocation { num_prbs: 8 } num_layers: 1 }");
}

TEST_F(Client, APlanComesWholeOrNotAtAll) {
  Open();
  la_weighted_ue ues[] = {{{ScriptedServer::kRefusedUe}, 1}, {{11}, 0.5}, {{12}, 0}};
  const la_plan plan{{2, 48}, ues, 3, 2, 6, true, 0};
  ASSERT_EQ(Submit(plan), LA_OK);
  ASSERT_TRUE(IsAnswered(slot));
  EXPECT_EQ(first.requests()[0].plan().ShortDebugString(),
            "allocation { num_prbs: 48 start_prb: 2 } ues { ue { ue_id: 99 } weight: 1 } "
            "ues { ue { ue_id: 11 } weight: 0.5 } ues { ue { ue_id: 12 } weight: 0 } "
            "max_layers: 2 max_grants: 6 max_nonlinear_prbs: 0");
  ASSERT_EQ(answer.num_planned, 2u);
  EXPECT_EQ(answer.planned[1].start_prb, 20u);
  EXPECT_EQ(answer.planned[1].decision.grants[0].ue_id, 11u);
  EXPECT_STREQ(answer.error, "plan.ues[0].ue: is refused");

  // A planned block is resent to another replica with its rounds.
  ues[1].ue.retransmission_of = answer.planned[1].decision.decision_id;
  MoveToTheSecond();
  second.is_held = true;
  Submit(plan);
  EXPECT_EQ(la_poll(client, slot, true, &answer), LA_FALLBACK);
  EXPECT_EQ(answer.num_planned, 0u);
  ASSERT_TRUE(Soon([&] { return !second.requests().empty(); }));
  EXPECT_EQ(second.requests()[0].plan().ues(1).ue().retransmission().ShortDebugString(),
            "earlier { mcs_index: 11 effective_sinr_db: 0 allocation { num_prbs: 10 start_prb: 20 } num_layers: 1 }");
}

TEST_F(Client, BadArgumentsAreNamedAndChangeNothing) {
  const auto names = [](const char* field) { return std::string(la_last_error()).rfind(field, 0) == 0; };
  const la_config nowhere{};
  EXPECT_TRUE(la_open(&nowhere, &client) == LA_INVALID && names("addresses:"));
  Open();
  la_srs_report huge = ReportOf(1);
  huge.channel_matrix_bytes = LA_MAX_REPORT_BYTES + 1;
  EXPECT_TRUE(Submit(huge) == LA_INVALID && names("reports.channel_matrix:"));
  EXPECT_TRUE(la_poll(client, slot, true, &answer) == LA_INVALID && names("slot:"));
  EXPECT_TRUE(Submit(la_plan{{0, 50}, nullptr, 1}) == LA_INVALID && names("plan.ues:"));
  la_slot crowded{};
  crowded.num_feedback = 1;
  EXPECT_TRUE(Submit(crowded) == LA_INVALID && names("feedback:"));
  ASSERT_EQ(Submit(), LA_OK);
  --slot;
  EXPECT_TRUE(Submit() == LA_INVALID && names("slot:"));
  std::memset(ue.mcs_table, 'q', sizeof ue.mcs_table);
  EXPECT_TRUE(Submit() == LA_INVALID && names("groups.ues.mcs_table:"));
  ASSERT_TRUE(IsAnswered(4));
  EXPECT_EQ(first.requests().size(), 1u);
}

}  // namespace
