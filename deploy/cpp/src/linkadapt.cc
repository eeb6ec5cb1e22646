// The C functions, and the checks of their arguments.

#include "linkadapt.h"

#include "background.h"
#include "open_slots.h"

struct la_client {
  explicit la_client(const la_config& config)
      : followed(mailbox), slots(mailbox, followed), background(config, mailbox) {}

  linkadapt::client::Mailbox mailbox;
  linkadapt::client::FollowedUes followed;
  linkadapt::client::OpenSlots slots;
  linkadapt::client::Background background;
};

namespace {

// This model of thread-local storage never allocates.
__attribute__((tls_model("initial-exec"))) thread_local const char* last_error = "";

la_status Refuse(const char* cause) {
  last_error = cause;
  return LA_INVALID;
}

bool Fits(const void* list, size_t size, size_t most) { return size <= most && (list || size == 0); }

bool Fits(const la_harq& harq) { return harq.num_rvs <= std::size(harq.rv_sequence); }

bool Ends(const char (&name)[LA_NAME_BYTES]) { return std::memchr(name, '\0', LA_NAME_BYTES) != nullptr; }

const char* FaultOf(const la_config& config) {
  if (!config.addresses || config.num_addresses == 0) return "addresses: is empty";
  for (size_t place = 0; place < config.num_addresses; ++place) {
    if (!config.addresses[place] || !std::strchr(config.addresses[place], ':')) {
      return "addresses: each must be HOST:PORT or unix:PATH";
    }
  }
  if (config.max_in_flight > LA_MAX_OPEN_SLOTS) return "max_in_flight: is above LA_MAX_OPEN_SLOTS";
  if (!config.tls_cert != !config.tls_key) return "tls_key: give it and tls_cert, or neither";
  if (config.tls_cert && !config.tls_ca) return "tls_ca: is missing, and tls_cert needs it";
  return nullptr;
}

const char* FaultOf(const la_group& group) {
  if (!Fits(group.ues, group.num_ues, LA_MAX_UES_IN_GROUP)) return "groups.ues: is null or beyond LA_MAX_UES_IN_GROUP";
  for (size_t ue = 0; ue < group.num_ues; ++ue) {
    if (!Ends(group.ues[ue].mcs_table)) return "groups.ues.mcs_table: does not end within LA_NAME_BYTES";
    if (group.ues[ue].num_earlier > LA_MAX_EARLIER_ROUNDS) return "groups.ues.earlier: is beyond LA_MAX_EARLIER_ROUNDS";
    if (!Fits(group.ues[ue].harq)) return "groups.ues.harq.rv_sequence: is beyond LA_MAX_EARLIER_ROUNDS + 1";
  }
  return nullptr;
}

const char* FaultOf(const la_plan& plan) {
  if (!Fits(plan.ues, plan.num_ues, LA_MAX_PLANNED_UES)) return "plan.ues: is null or beyond LA_MAX_PLANNED_UES";
  for (size_t place = 0; place < plan.num_ues; ++place) {
    const la_ue& ue = plan.ues[place].ue;
    if (!Ends(ue.mcs_table)) return "plan.ues.ue.mcs_table: does not end within LA_NAME_BYTES";
    if (ue.num_earlier > LA_MAX_EARLIER_ROUNDS) return "plan.ues.ue.earlier: is beyond LA_MAX_EARLIER_ROUNDS";
    if (!Fits(ue.harq)) return "plan.ues.ue.harq.rv_sequence: is beyond LA_MAX_EARLIER_ROUNDS + 1";
  }
  return nullptr;
}

// Only what would harm the copy. The server judges the values.
const char* FaultOf(const la_slot& slot) {
  if (!Fits(slot.feedback, slot.num_feedback, LA_MAX_FEEDBACK)) return "feedback: is null or beyond LA_MAX_FEEDBACK";
  if (!Fits(slot.released_ue_ids, slot.num_released, LA_MAX_RELEASES)) {
    return "released_ue_ids: is null or beyond LA_MAX_RELEASES";
  }
  if (!Fits(slot.reports, slot.num_reports, LA_MAX_REPORTS)) return "reports: is null or beyond LA_MAX_REPORTS";
  if (!Fits(slot.groups, slot.num_groups, LA_MAX_GROUPS)) return "groups: is null or beyond LA_MAX_GROUPS";
  for (size_t index = 0; index < slot.num_feedback; ++index) {
    const la_feedback& told = slot.feedback[index];
    if (!Ends(told.mcs_table)) return "feedback.mcs_table: does not end within LA_NAME_BYTES";
    if (told.num_partners >= LA_MAX_UES_IN_GROUP) return "feedback.partner_ue_ids: is beyond LA_MAX_UES_IN_GROUP - 1";
  }
  size_t room = LA_MAX_REPORT_BYTES;
  for (size_t index = 0; index < slot.num_reports; ++index) {
    const la_srs_report& report = slot.reports[index];
    if (!Fits(report.channel_matrix, report.channel_matrix_bytes, room)) {
      return "reports.channel_matrix: is null, or all together are beyond LA_MAX_REPORT_BYTES";
    }
    room -= report.channel_matrix_bytes;
  }
  for (size_t index = 0; index < slot.num_groups; ++index) {
    if (const char* fault = FaultOf(slot.groups[index])) return fault;
  }
  return slot.plan ? FaultOf(*slot.plan) : nullptr;
}

}  // namespace

la_status la_open(const la_config* config, la_client** client) {
  if (!config || !client) return Refuse("config, client: must not be null");
  if (const char* fault = FaultOf(*config)) return Refuse(fault);
  try {
    *client = new la_client(*config);
  } catch (const std::exception&) {
    return Refuse("client: there is no memory or no thread for it");
  }
  return LA_OK;
}

la_status la_follow(la_client* client, const la_ue* ues, size_t num_ues, const la_allocation* allocation) {
  if (!client || !allocation) return Refuse("client, allocation: must not be null");
  if (!Fits(ues, num_ues, LA_MAX_FOLLOWED)) return Refuse("ues: is null or beyond LA_MAX_FOLLOWED");
  if (allocation->num_prbs == 0) return Refuse("allocation.num_prbs: is 0");
  for (size_t ue = 0; ue < num_ues; ++ue) {
    if (!Ends(ues[ue].mcs_table)) return Refuse("ues.mcs_table: does not end within LA_NAME_BYTES");
    if (!Fits(ues[ue].harq)) return Refuse("ues.harq.rv_sequence: is beyond LA_MAX_EARLIER_ROUNDS + 1");
  }
  return client->followed.Follow(ues, num_ues, *allocation) ? LA_OK
                                                            : Refuse("ues: would pass LA_MAX_FOLLOWED: release some");
}

la_status la_lookup(la_client* client, const la_query* query, la_mcs* mcs) {
  if (!client || !query || !mcs) return Refuse("client, query, mcs: must not be null");
  if (!Fits(query->earlier, query->num_earlier, LA_MAX_EARLIER_ROUNDS)) {
    return Refuse("earlier: is null or beyond LA_MAX_EARLIER_ROUNDS");
  }
  for (size_t round = 0; round < query->num_earlier; ++round) {
    if (query->earlier[round].allocation.num_prbs == 0) return Refuse("earlier.allocation.num_prbs: is 0");
  }
  return client->followed.Lookup(*query, *mcs) ? LA_OK : LA_NO_MAP;
}

la_status la_submit(la_client* client, const la_slot* slot) {
  if (!client || !slot) return Refuse("client, slot: must not be null");
  if (const char* fault = FaultOf(*slot)) return Refuse(fault);
  if (client->slots.IsOpen(slot->slot)) return Refuse("slot: has been submitted already");
  return client->slots.Submit(*slot);
}

la_status la_poll(la_client* client, uint64_t slot, bool is_due, la_answer* answer) {
  if (!client || !answer) return Refuse("client, answer: must not be null");
  const la_status status = client->slots.Poll(slot, is_due, *answer);
  return status == LA_INVALID ? Refuse("slot: is not among the last LA_MAX_OPEN_SLOTS that were submitted") : status;
}

void la_get_stats(const la_client* client, la_stats* stats) {
  const linkadapt::client::Mailbox& mailbox = client->mailbox;
  stats->is_connected = mailbox.is_connected;
  stats->replica = mailbox.replica;
  stats->failovers = mailbox.failovers;
  stats->handovers = mailbox.handovers;
  stats->late_answers = mailbox.late_answers;
  stats->feedback_applied = mailbox.feedback_applied;
  stats->maps = mailbox.maps;
  stats->refusals = mailbox.refusals;
}

const char* la_last_error(void) { return last_error; }

void la_close(la_client* client) { delete client; }
