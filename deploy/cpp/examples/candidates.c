/* A scheduler in the shape of OCUDU's and OpenAirInterface's, in real time: in each uplink slot it
 * lists candidates, picks an MCS for each, and only then hands out PRBs. linkadapt has three places
 * in it, which are marked. With no map, the scheduler's own rule applies.
 *
 * The cell has 64 UEs on 273 PRBs, with DDDDDDSUUU at 30 kHz and 8 transmissions in each uplink
 * slot. Its channels and CRCs are made up. It prints a line of JSON for each tenth of a second, and
 * one with the totals. SIGINT ends it early.
 */
#define _GNU_SOURCE

#include <linkadapt.h>
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <time.h>

enum { UES = 64, FIRST_RNTI = 0x4601, BAND_PRBS = 273, CANDIDATES = 16, GRANTS = 8, MCS_COUNT = 29 };
enum { SLOT_NS = 500000, PERIOD = 10, FIRST_UPLINK = 7, K2 = 4, CRC_DELAY = 6, PIPELINE = 16, REPORT_SLOTS = 200 };
enum { DATA_RES_PER_PRB = 144, LONGEST_COUNTED_NS = 10000 };

static const char USAGE[] = "usage: candidates SECONDS ADDRESS [ADDRESS of another replica]...\n";
static const la_allocation BAND = {.num_prbs = BAND_PRBS, .dmrs_res_per_prb = 24};
/* TS 38.214 table 5.1.3.1-1. */
static const double EFFICIENCY[MCS_COUNT] = {0.2344, 0.3066, 0.3770, 0.4902, 0.6016, 0.7402, 0.8770, 1.0273,
                                             1.1758, 1.3262, 1.3281, 1.4766, 1.6953, 1.9141, 2.1602, 2.4063,
                                             2.5703, 2.5664, 2.7305, 3.0293, 3.3223, 3.6094, 3.9023, 4.2129,
                                             4.5234, 4.8164, 5.1152, 5.3320, 5.5547};

typedef struct {
  double mean_db, fading_db; /* the truth */
  double sinr_db, offset_db; /* what the scheduler's own rule keeps */
  double mean_bits;          /* for fairness */
} ue_context;

typedef struct {
  uint32_t ue, mcs, buffer_bytes;
  bool is_mapped;
  double priority;
  la_allocation allocation;
} candidate;

/* The HARQ processes of one slot. */
typedef struct {
  candidate grants[GRANTS];
  size_t count;
} transmissions;

static ue_context ues[UES];
static transmissions in_the_air[PIPELINE];
static long blocks, mapped_blocks, mapped_nacks, waits, lookups_by_ns[LONGEST_COUNTED_NS + 1];
static volatile sig_atomic_t is_interrupted;

static double normal(void) { return sqrt(-2 * log(1 - drand48())) * cos(2 * M_PI * drand48()); }

/* About where half of the blocks decode. */
static double needed_db(uint32_t mcs) { return 10 * log10(exp2(EFFICIENCY[mcs]) - 1) + 1.5; }

static int64_t now_ns(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

/* How often this thread has given up its core by itself. */
static long count_waits(void) {
  struct rusage usage;
  getrusage(RUSAGE_THREAD, &usage);
  return usage.ru_nvcsw;
}

static uint32_t own_rule(const ue_context* ue) {
  uint32_t mcs = MCS_COUNT - 1;
  while (mcs > 0 && needed_db(mcs) > ue->sinr_db + ue->offset_db) --mcs;
  return mcs;
}

static void pick_mcs(la_client* client, uint64_t slot, candidate* next) {
  /* Lookup: for the width that a grant usually gets. */
  const la_query query = {.ue_id = FIRST_RNTI + next->ue, .slot = slot, .num_prbs = BAND_PRBS / GRANTS};
  la_mcs mcs;
  const int64_t start_ns = now_ns();
  next->is_mapped = la_lookup(client, &query, &mcs) == LA_OK;
  const int64_t took_ns = now_ns() - start_ns;
  lookups_by_ns[took_ns < LONGEST_COUNTED_NS ? took_ns : LONGEST_COUNTED_NS] += next->is_mapped;
  next->mcs = next->is_mapped ? mcs.mcs_index : own_rule(&ues[next->ue]);
}

static int by_priority(const void* one, const void* other) {
  const double more = ((const candidate*)other)->priority - ((const candidate*)one)->priority;
  return (more > 0) - (more < 0);
}

static void schedule(la_client* client, uint64_t slot) {
  candidate candidates[CANDIDATES];
  const uint32_t first_ue = (uint32_t)lrand48();
  for (uint32_t place = 0; place < CANDIDATES; ++place) {
    candidate* next = &candidates[place];
    *next = (candidate){.ue = (first_ue + place) % UES, .buffer_bytes = 200 + lrand48() % 2500};
    pick_mcs(client, slot, next);
    next->priority = EFFICIENCY[next->mcs] / ues[next->ue].mean_bits;
  }
  qsort(candidates, CANDIDATES, sizeof *candidates, by_priority);
  transmissions* sent = &in_the_air[slot % PIPELINE];
  for (uint32_t start_prb = 0; sent->count < GRANTS; ++sent->count) {
    candidate* grant = &candidates[sent->count];
    const double needed_prbs = ceil(8 * grant->buffer_bytes / (EFFICIENCY[grant->mcs] * DATA_RES_PER_PRB));
    grant->allocation = BAND;
    grant->allocation.start_prb = start_prb;
    grant->allocation.num_prbs = fmin(needed_prbs, (BAND_PRBS - start_prb) / (GRANTS - sent->count));
    start_prb += grant->allocation.num_prbs;
    sent->grants[sent->count] = *grant;
  }
}

/* The PHY's CRC indications for one slot. Returns their number. */
static size_t receive(uint64_t slot, la_feedback* feedback) {
  transmissions* sent = &in_the_air[slot % PIPELINE];
  const size_t count = sent->count;
  for (size_t place = 0; place < count; ++place) {
    const candidate* grant = &sent->grants[place];
    ue_context* ue = &ues[grant->ue];
    const double true_db = ue->mean_db + ue->fading_db;
    const bool ack = true_db + 0.2 * normal() > needed_db(grant->mcs);
    ue->sinr_db = true_db + 0.3 * normal();
    ue->offset_db += ack ? 0.02 : -0.18;
    ue->mean_bits += ack * EFFICIENCY[grant->mcs] * grant->allocation.num_prbs;
    blocks += 1;
    mapped_blocks += grant->is_mapped;
    mapped_nacks += grant->is_mapped && !ack;
    /* Feedback: only what the HARQ process holds, whoever chose the MCS. */
    feedback[place] = (la_feedback){
        .ue_id = FIRST_RNTI + grant->ue,
        .outcome = ack ? LA_ACK : LA_NACK,
        .has_used_mcs = true,
        .used_mcs = grant->mcs,
        .used_allocation = grant->allocation,
        .has_sinr = true,
        .sinr_db = ue->sinr_db,
        .has_slot = true,
        .slot = slot,
    };
  }
  sent->count = 0;
  return count;
}

static void run_slot(la_client* client, uint64_t now) {
  for (size_t ue = 0; ue < UES && now % PERIOD == 0; ++ue) {
    ues[ue].fading_db = 0.98 * ues[ue].fading_db + 0.4 * normal();
    ues[ue].mean_bits = 0.99 * ues[ue].mean_bits + 0.01;
  }
  const long waits_before = count_waits();
  la_feedback feedback[GRANTS];
  const la_slot slot = {.slot = now, .feedback = feedback, .num_feedback = receive(now - CRC_DELAY, feedback)};
  la_submit(client, &slot); /* After LA_BUSY, a few CRCs go unlearnt. */
  if ((now + K2) % PERIOD >= FIRST_UPLINK) schedule(client, now + K2);
  waits += count_waits() - waits_before;
}

static long lookup_ns(double quantile) {
  long total = 0, ns = 0;
  for (long at = 0; at <= LONGEST_COUNTED_NS; ++at) total += lookups_by_ns[at];
  for (long passed = lookups_by_ns[0]; passed < quantile * total;) passed += lookups_by_ns[++ns];
  return ns;
}

/* Returns the number of slots that it ran. */
static long run(la_client* client, long num_slots) {
  const int64_t start_ns = now_ns();
  long blocks_before = 0, mapped_before = 0, count = 1;
  for (; count <= num_slots && !is_interrupted; ++count) {
    const int64_t due_ns = start_ns + count * SLOT_NS;
    const struct timespec due = {.tv_sec = due_ns / 1000000000, .tv_nsec = due_ns % 1000000000};
    clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &due, NULL);
    run_slot(client, PIPELINE + count);
    if (count % REPORT_SLOTS != 0) continue;
    printf("{\"mapped_share\": %.3f}\n", (double)(mapped_blocks - mapped_before) / (blocks - blocks_before));
    fflush(stdout);
    blocks_before = blocks;
    mapped_before = mapped_blocks;
  }
  return count - 1;
}

/* Times lookups anew, as on a core that nothing else uses and that never sleeps. */
static void look_up_without_pause(la_client* client, uint64_t now) {
  memset(lookups_by_ns, 0, sizeof lookups_by_ns);
  for (long count = 0; count < 100000; ++count) {
    pick_mcs(client, now + K2 + lrand48() % PERIOD, &(candidate){.ue = lrand48() % UES});
  }
}

static void interrupt(int number) { is_interrupted = number; }

int main(int count, char** arguments) {
  const double seconds = count > 2 ? atof(arguments[1]) : 0;
  if (!(seconds > 0 && seconds < 1e6)) {
    fputs(USAGE, stderr);
    return 2;
  }
  const la_config config = {
      .addresses = (const char* const*)&arguments[2],
      .num_addresses = (size_t)count - 2,
      .cell_id = (uint64_t)now_ns(), /* one of its own for each run, since its slots start anew */
  };
  la_client* client;
  if (la_open(&config, &client) != LA_OK) {
    fprintf(stderr, "%s\n", la_last_error());
    return 2;
  }
  srand48(1);
  signal(SIGINT, interrupt);
  for (uint32_t ue = 0; ue < UES; ++ue) {
    ues[ue] = (ue_context){.mean_db = 3 + 15 * drand48(), .offset_db = -1, .mean_bits = 1};
    /* Follow: when a UE attaches. */
    const la_ue attached = {.ue_id = FIRST_RNTI + ue, .mcs_table = "qam64"};
    la_follow(client, &attached, 1, &BAND);
  }
  const long last_count = run(client, (long)(seconds * 1e9 / SLOT_NS));
  la_stats stats;
  la_get_stats(client, &stats);
  printf("{\"blocks\": %ld, \"mapped_blocks\": %ld, \"mapped_nacks\": %ld, \"waits\": %ld, ", blocks, mapped_blocks,
         mapped_nacks, waits);
  printf("\"lookup_median_ns\": %ld, \"lookup_p99_ns\": %ld, ", lookup_ns(0.5), lookup_ns(0.99));
  look_up_without_pause(client, PIPELINE + last_count);
  printf("\"warm_median_ns\": %ld, \"warm_p99_ns\": %ld, ", lookup_ns(0.5), lookup_ns(0.99));
  la_close(client);
  printf("\"maps\": %llu, \"refusals\": %llu, \"feedback_applied\": %llu}\n", (unsigned long long)stats.maps,
         (unsigned long long)stats.refusals, (unsigned long long)stats.feedback_applied);
  return mapped_blocks > 0 ? 0 : 1;
}
