/* A client of linkadapt for a scheduler that never waits. It serves one cell.
 *
 * A scheduler that picks an MCS inside the slot calls la_follow, la_submit and la_lookup. One that
 * knows its groups some slots ahead, or asks for a plan, calls la_submit and la_poll.
 *
 * One real-time thread at a time makes those calls. None blocks, allocates or takes a lock.
 * Threads of the library do the I/O, the failover and the hand-over.
 *
 * A field has the meaning of its namesake in link_adaptation.proto. Start each struct from zeros:
 * 0 takes the default, unless the field has a `has_` flag.
 */
#ifndef LINKADAPT_H
#define LINKADAPT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The most that one slot may hold. */
#define LA_MAX_GROUPS 16
#define LA_MAX_UES_IN_GROUP 16
#define LA_MAX_PLANNED_UES 128
#define LA_MAX_FEEDBACK 256
#define LA_MAX_RELEASES 256
#define LA_MAX_REPORTS 64
#define LA_MAX_REPORT_BYTES (1 << 20) /* of all its channel matrices together */
/* A slot can be polled until this many more have been submitted. */
#define LA_MAX_OPEN_SLOTS 32
#define LA_MAX_FOLLOWED 1024
#define LA_MAX_EARLIER_ROUNDS 7
#define LA_NAME_BYTES 32
#define LA_ERROR_BYTES 256

typedef enum la_status {
  LA_OK = 0,
  LA_PENDING,  /* the answer is not there yet */
  LA_FALLBACK, /* no answer: every grant is a fallback */
  LA_BUSY,     /* nothing of the slot will be sent, since the I/O has fallen behind */
  LA_INVALID,  /* nothing was done: la_last_error names the field and the cause */
  LA_NO_MAP    /* no valid map has such a grant: use your own rule */
} la_status;

typedef struct la_config {
  const char* const* addresses; /* of each replica: "HOST:PORT" or "unix:PATH" */
  size_t num_addresses;
  uint64_t cell_id;
  uint32_t max_in_flight; /* slots that are sent and not answered. Default 8. */
  uint32_t give_up_ms;    /* a replica that is silent for so long is left. Default 500. */
  /* PEM text. The first turns on TLS, and the other two identify this client. */
  const char* tls_ca;
  const char* tls_cert;
  const char* tls_key;
} la_config;

typedef struct la_allocation {
  uint32_t start_prb;
  uint32_t num_prbs;
  uint32_t num_symbols;
  uint32_t dmrs_res_per_prb;
  uint32_t overhead_res_per_prb;
} la_allocation;

typedef enum la_coherence { LA_COHERENCE_NONE, LA_COHERENCE_PARTIAL, LA_COHERENCE_FULL } la_coherence;

typedef struct la_transmission {
  uint32_t mcs_index;
  double effective_sinr_db; /* the measured SINR will do. -100: it was never received. */
  uint32_t rv;
  la_allocation allocation; /* with no PRBs: the group's */
  uint32_t num_layers;
  uint32_t reserved_res;
} la_transmission;

typedef struct la_harq {
  uint32_t max_rounds; /* 0: the UE has no `harq`, and the rest do not count */
  bool resizable;
  size_t num_rvs;
  uint32_t rv_sequence[LA_MAX_EARLIER_ROUNDS + 1];
  double residual_bler;
  bool has_round_cost;
  uint32_t round_cost_res;
} la_harq;

typedef struct la_ue {
  uint32_t ue_id;
  uint32_t num_layers;
  char mcs_table[LA_NAME_BYTES];
  double target_bler;
  uint32_t min_mcs;
  bool has_max_mcs;
  uint32_t max_mcs;
  bool transform_precoding;
  bool pi2_bpsk;
  uint32_t reserved_res;
  double power_offset_db;
  uint32_t max_rank; /* above 0, the grant has a rank and TPMI of the codebook */
  la_coherence coherence;
  double power_headroom_db;
  uint32_t power_headroom_prbs; /* 0: it has the power for any allocation */
  uint32_t buffer_bytes;        /* 0: a full buffer */
  uint64_t retransmission_of;   /* the decision id of the block's latest round. 0: a new block. */
  uint32_t rv;
  /* The fallback of a retransmission, and of a UE that has had no grant on this table. */
  uint32_t fallback_mcs;
  /* In place of `retransmission_of`, for a block whose latest round had no decision id. */
  size_t num_earlier;
  la_transmission earlier[LA_MAX_EARLIER_ROUNDS];
  la_harq harq;
} la_ue;

/* Its channel comes from its UEs' SRS reports, or from a lone UE's measured SINR. */
typedef struct la_group {
  la_allocation allocation;
  uint32_t min_prbs;
  const la_ue* ues;
  size_t num_ues;
  uint32_t max_layers; /* of all its UEs together */
} la_group;

typedef struct la_weighted_ue {
  la_ue ue;
  double weight; /* It has no default: with 0 the UE gets only retransmissions. */
} la_weighted_ue;

typedef struct la_plan {
  la_allocation allocation; /* the free PRBs */
  const la_weighted_ue* ues;
  size_t num_ues;
  uint32_t max_layers;
  uint32_t max_grants;
  bool has_max_nonlinear_prbs;
  uint32_t max_nonlinear_prbs;
} la_plan;

typedef enum la_outcome { LA_NO_OUTCOME, LA_ACK, LA_NACK, LA_DTX } la_outcome;

typedef struct la_feedback {
  uint64_t decision_id; /* 0 for a lookup, a fallback, your own rule, or a measurement alone */
  uint32_t ue_id;
  la_outcome outcome;
  uint32_t harq_round;
  bool has_used_mcs;
  uint32_t used_mcs;
  bool has_sinr; /* an SINR that is not finite counts as none */
  double sinr_db;
  bool has_slot;
  uint64_t slot;
  la_allocation used_allocation; /* with no PRBs: the one asked about */
  /* These count only with no decision id. */
  char mcs_table[LA_NAME_BYTES];
  uint32_t num_layers;
  double power_headroom_db;
  uint32_t power_headroom_prbs; /* 0: as before */
  size_t num_partners;
  uint32_t partner_ue_ids[LA_MAX_UES_IN_GROUP - 1];
  uint32_t tbs_bits;
} la_feedback;

typedef struct la_srs_report {
  uint32_t ue_id;
  uint64_t slot;
  uint32_t iq_representation;
  uint32_t num_ports;
  uint32_t num_antennas;
  uint32_t num_prgs;
  uint32_t prg_size;
  uint32_t start_prb;
  const void* channel_matrix;
  size_t channel_matrix_bytes;
  bool has_snr;
  double snr_db;
  bool has_estimate_noise;
  double estimate_noise;
} la_srs_report;

typedef struct la_slot {
  uint64_t slot; /* in which the groups transmit, or with none the present one. Each is submitted once. */
  const la_feedback* feedback;
  size_t num_feedback;
  const uint32_t* released_ue_ids;
  size_t num_released;
  const la_srs_report* reports;
  size_t num_reports;
  const la_group* groups;
  size_t num_groups;
  const la_plan* plan; /* or null */
} la_slot;

typedef struct la_grant {
  uint32_t ue_id;
  uint32_t mcs_index;
  uint32_t num_layers;
  uint32_t tpmi; /* of a UE with a `max_rank` */
  /* These are 0 in a fallback. */
  uint32_t tbs_bits;
  bool target_met;
  double predicted_bler;
  double effective_sinr_db;
  double expected_bits;
  double expected_rounds;
  double residual_bler;
} la_grant;

typedef struct la_decision {
  uint64_t decision_id;         /* 0: the grants are fallbacks */
  char detector[LA_NAME_BYTES]; /* empty in a fallback */
  uint32_t num_prbs;
  size_t num_grants;
  la_grant grants[LA_MAX_UES_IN_GROUP]; /* in the order of the group's UEs */
} la_decision;

typedef struct la_planned_group {
  uint32_t start_prb;
  la_decision decision;
} la_planned_group;

typedef struct la_answer {
  size_t num_decisions;
  la_decision decisions[LA_MAX_GROUPS]; /* in the order of the slot's groups */
  uint32_t round_trip_us;               /* from la_submit until it could be polled */
  char error[LA_ERROR_BYTES];           /* about the first part that the server refused, or empty */
  /* Up the band. A plan has no fallback: there are none if it is late or was refused. */
  size_t num_planned;
  la_planned_group planned[LA_MAX_GROUPS];
} la_answer;

typedef struct la_stats {
  bool is_connected;
  size_t replica;     /* the place of its address */
  uint64_t failovers; /* moves after a failure, which lose what was learnt */
  uint64_t handovers; /* moves with the cell's state */
  uint64_t late_answers;
  uint64_t feedback_applied;
  uint64_t maps;     /* that have come */
  uint64_t refusals; /* of feedback, reports and followed UEs. la_poll tells the causes. */
} la_stats;

typedef struct la_query {
  uint32_t ue_id;
  uint64_t slot;         /* of the transmission */
  uint32_t num_prbs;     /* 0: the width that carries most */
  uint32_t num_layers;   /* 0: the best rank */
  uint32_t buffer_bytes; /* above 0: about the fewest PRBs that carry it, up to those */
  uint32_t reserved_res; /* that UCI takes */
  /* For the next round of a block of a UE with `harq`: its rounds so far, each with its PRBs and its
   * measured SINR. `num_prbs` is then the most that it may have, and by default the band. */
  const la_transmission* earlier;
  size_t num_earlier;
} la_query;

typedef struct la_mcs {
  uint32_t mcs_index;
  uint32_t modulation_order;
  double code_rate;
  double predicted_bler;
  uint32_t num_prbs;
  uint32_t num_layers;
  bool has_tpmi; /* if the UE has a `max_rank` and SRS reports */
  uint32_t tpmi;
  bool is_probe;
  const char* detector; /* holds until the next la_submit */
} la_mcs;

typedef struct la_client la_client;

/* Starts to connect, and returns at once. The library's threads inherit the caller's priority and
 * processors, so do not call it from the real-time thread. */
la_status la_open(const la_config* config, la_client** client);

/* Asks for these UEs' MCS maps, from the next la_submit on and until they are released. `allocation`
 * has the band and the symbols of their grants. Following a UE again drops its map until the next
 * one comes. The fields of a single grant do not count: buffer, UCI, retransmission and fallback. */
la_status la_follow(la_client* client, const la_ue* ues, size_t num_ues, const la_allocation* allocation);

/* Fills `mcs` from the UE's map, or returns LA_NO_MAP. It only reads local memory, and knows the maps
 * and the SINRs as of the latest la_submit. So call that in every slot: a slot that holds nothing but
 * feedback for UEs with a map goes out with a later one, within 16 slots. */
la_status la_lookup(la_client* client, const la_query* query, la_mcs* mcs);

/* Copies the slot, for sending. It can be polled after LA_OK and after LA_BUSY. After LA_BUSY, give
 * its feedback, releases and reports again with the next one. */
la_status la_submit(la_client* client, const la_slot* slot);

/* Fills `answer` for a submitted slot. A group that the server refused has fallbacks even in LA_OK.
 *
 * If the answer is not there, this returns LA_PENDING. But if the grants are due now, it returns
 * LA_FALLBACK, and the answer is dropped when it comes. So it does for a slot that can get no answer.
 *
 * A UE's fallback is two MCS below its last grant, with that one's rank and TPMI. Each NACK that is
 * submitted for a fallback lowers it by one more, and so does each dB that more PRBs take off a
 * limited power. With `min_prbs`, a fallback is no wider than its UEs' last grants. */
la_status la_poll(la_client* client, uint64_t slot, bool is_due, la_answer* answer);

/* From any thread. */
void la_get_stats(const la_client* client, la_stats* stats);

/* The cause of this thread's latest LA_INVALID. */
const char* la_last_error(void);

/* Waits for the library's threads, for up to a few times `give_up_ms`. */
void la_close(la_client* client);

#ifdef __cplusplus
}
#endif
#endif
