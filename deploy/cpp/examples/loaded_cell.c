/* A loaded cell in real time. It prints, as JSON, the share of its slots whose answers were there
 * 2, 3 and 4 slots of 500 µs later.
 *
 * The cell has 64 UEs on 16 antennas and 272 PRBs, each sounded every 32 slots in PRGs of 4. Each
 * slot has 4 groups of 4 random UEs on 8 to 68 PRBs. The channels and the CRCs are made up.
 */
#define _XOPEN_SOURCE 700

#include <complex.h>
#include <linkadapt.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { UES = 64, ANTENNAS = 16, PRGS = 68, PRG_SIZE = 4, SRS_PERIOD = 32, GROUPS = 4, UES_IN_GROUP = 4 };
enum { SLOT_US = 500, DUE_SLOTS = 4, GRANT_DELAY_SLOTS = 4, MAX_RATE = 8000, PATHS = 12 };

static const char USAGE[] = "usage: loaded_cell UPLINK_SLOTS_A_SECOND SLOTS ADDRESS [ADDRESS of another replica]...\n";

static int16_t matrices[UES][ANTENNAS][PRGS][2];
static la_srs_report reports[UES];
/* These wait until the client has taken a slot with them. */
static bool is_report_new[UES];
static la_feedback feedback[LA_MAX_FEEDBACK];
static size_t num_feedback;
static long there_after[DUE_SLOTS + 1], fallback_groups, mcs_sum;

static double normal(void) { return sqrt(-2 * log(1 - drand48())) * cos(2 * M_PI * drand48()); }

/* A few paths onto a linear array, with a delay spread of 200 ns. */
static void draw_report(uint32_t ue) {
  double complex h[ANTENNAS][PRGS] = {{0}};
  const double direction = 2 * drand48() - 1;
  for (int path = 0; path < PATHS; ++path) {
    const double complex gain = normal() + I * normal();
    const double per_antenna = M_PI * sin(direction + 0.3 * normal());
    const double per_prb = 2 * M_PI * 360e3 * 200e-9 * log(1 - drand48());
    for (int antenna = 0; antenna < ANTENNAS; ++antenna)
      for (int prb = 0; prb < PRGS * PRG_SIZE; ++prb)
        h[antenna][prb / PRG_SIZE] += gain * cexp(I * (per_antenna * antenna + per_prb * prb));
  }
  const double scale = 200; /* any that int16 holds */
  for (int antenna = 0; antenna < ANTENNAS; ++antenna)
    for (int prg = 0; prg < PRGS; ++prg) {
      matrices[ue][antenna][prg][0] = (int16_t)lround(scale * creal(h[antenna][prg]));
      matrices[ue][antenna][prg][1] = (int16_t)lround(scale * cimag(h[antenna][prg]));
    }
  reports[ue] = (la_srs_report){
      .ue_id = ue,
      .iq_representation = 1,
      .num_ports = 1,
      .num_antennas = ANTENNAS,
      .num_prgs = PRGS,
      .prg_size = PRG_SIZE,
      .channel_matrix = matrices[ue],
      .channel_matrix_bytes = sizeof matrices[ue],
      .has_snr = true,
      .snr_db = 16 * drand48() - 4,
  };
}

static void submit(la_client* client, long now) {
  la_ue ues[GROUPS * UES_IN_GROUP];
  bool is_taken[UES] = {false};
  for (int place = 0; place < GROUPS * UES_IN_GROUP;) {
    const uint32_t ue = (uint32_t)(lrand48() % UES);
    if (!is_taken[ue]) ues[place++] = (la_ue){.ue_id = ue, .mcs_table = "qam256"};
    is_taken[ue] = true;
  }
  la_group groups[GROUPS];
  for (uint32_t group = 0, start_prb = 0; group < GROUPS; ++group) {
    const la_allocation allocation = {.start_prb = start_prb, .num_prbs = (uint32_t)(8 + lrand48() % 61)};
    groups[group] = (la_group){.allocation = allocation, .ues = &ues[group * UES_IN_GROUP], .num_ues = UES_IN_GROUP};
    start_prb += allocation.num_prbs;
  }
  la_srs_report sounded[UES];
  size_t num_sounded = 0;
  for (int ue = 0; ue < UES; ++ue) {
    if (now == 0 || now % SRS_PERIOD == ue / (UES / SRS_PERIOD)) {
      reports[ue].slot = (uint64_t)now;
      is_report_new[ue] = true;
    }
    if (is_report_new[ue]) sounded[num_sounded++] = reports[ue];
  }
  const la_slot slot = {
      .slot = (uint64_t)now + GRANT_DELAY_SLOTS,
      .feedback = feedback,
      .num_feedback = num_feedback,
      .reports = sounded,
      .num_reports = num_sounded,
      .groups = groups,
      .num_groups = GROUPS,
  };
  if (la_submit(client, &slot) != LA_OK) return;
  num_feedback = 0;
  memset(is_report_new, 0, sizeof is_report_new);
}

/* A real scheduler builds the DCIs here, and keeps each decision's id with its HARQ processes. */
static void grant(la_client* client, long submitted_in) {
  static la_answer answer;
  const la_status status = la_poll(client, (uint64_t)submitted_in + GRANT_DELAY_SLOTS, true, &answer);
  for (uint32_t slots = 0; slots <= DUE_SLOTS; ++slots) {
    there_after[slots] += status == LA_OK && answer.round_trip_us <= slots * SLOT_US;
  }
  for (size_t group = 0; group < answer.num_decisions; ++group) {
    const la_decision* decision = &answer.decisions[group];
    fallback_groups += decision->decision_id == 0;
    for (size_t ue = 0; ue < decision->num_grants; ++ue) {
      mcs_sum += decision->grants[ue].mcs_index;
      if (num_feedback == LA_MAX_FEEDBACK) continue;
      feedback[num_feedback++] = (la_feedback){
          .decision_id = decision->decision_id,
          .ue_id = decision->grants[ue].ue_id,
          .outcome = drand48() < 0.1 ? LA_NACK : LA_ACK,
      };
    }
  }
}

static int64_t now_us(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (int64_t)now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

static void sleep_until(int64_t us) {
  const struct timespec then = {.tv_sec = us / 1000000, .tv_nsec = us % 1000000 * 1000};
  clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &then, NULL);
}

/* Each slot is due DUE_SLOTS after its submission, by which time later ones are in flight. */
static void run(la_client* client, long rate, long slots) {
  int64_t due_us[LA_MAX_OPEN_SLOTS];
  const int64_t start_us = now_us();
  for (long submitted = 0, granted = 0; granted < slots;) {
    const int64_t next_us = start_us + (int64_t)submitted * 1000000 / rate;
    const bool may_submit = submitted < slots && submitted - granted < LA_MAX_OPEN_SLOTS;
    if (may_submit && (granted == submitted || next_us < due_us[granted % LA_MAX_OPEN_SLOTS])) {
      sleep_until(next_us);
      due_us[submitted % LA_MAX_OPEN_SLOTS] = now_us() + DUE_SLOTS * SLOT_US;
      submit(client, submitted++);
    } else {
      sleep_until(due_us[granted % LA_MAX_OPEN_SLOTS]);
      grant(client, granted++);
    }
  }
}

int main(int count, char** arguments) {
  const long rate = count > 3 ? atol(arguments[1]) : 0, slots = count > 3 ? atol(arguments[2]) : 0;
  if (rate < 1 || rate > MAX_RATE || slots < 1) {
    fputs(USAGE, stderr);
    return 2;
  }
  /* A cell of its own for each run, since its slots start from 0. */
  const la_config config = {
      .addresses = (const char* const*)&arguments[3],
      .num_addresses = (size_t)count - 3,
      .cell_id = (uint64_t)now_us(),
  };
  la_client* client;
  if (la_open(&config, &client) != LA_OK) {
    fprintf(stderr, "%s\n", la_last_error());
    return 2;
  }
  srand48(1);
  for (uint32_t ue = 0; ue < UES; ++ue) draw_report(ue);
  la_stats stats = {0};
  for (int tries = 0; tries < 200 && !stats.is_connected; ++tries) {
    sleep_until(now_us() + 10000);
    la_get_stats(client, &stats);
  }
  run(client, rate, slots);
  la_get_stats(client, &stats);
  la_close(client);
  printf("{\"cell_id\": %llu, \"slots\": %ld, ", (unsigned long long)config.cell_id, slots);
  for (int after = 2; after <= DUE_SLOTS; ++after) {
    printf("\"within_%d_slots\": %.4f, ", after, (double)there_after[after] / slots);
  }
  printf("\"fallback_groups\": %ld, \"mean_mcs\": %.2f, \"feedback_applied\": %llu, ", fallback_groups,
         (double)mcs_sum / (slots * GROUPS * UES_IN_GROUP), (unsigned long long)stats.feedback_applied);
  printf("\"replica\": %zu, \"failovers\": %llu, \"handovers\": %llu}\n", stats.replica,
         (unsigned long long)stats.failovers, (unsigned long long)stats.handovers);
  return stats.feedback_applied > 0 || there_after[DUE_SLOTS] > 0 ? 0 : 1;
}
