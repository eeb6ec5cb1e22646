// Between the C structs and the protobuf messages.
#pragma once

#include "linkadapt.h"
#include "linkadapt/v1/link_adaptation.pb.h"
#include "map.h"

namespace linkadapt::client {

void Write(const la_group& group, v1::SelectMcsRequest& message);
void Write(const la_plan& plan, v1::PlanSlotRequest& message);
void Write(const la_ue& ue, const la_allocation& allocation, v1::Follow& message);
void Write(const la_srs_report& report, v1::SrsReport& message);
// Returns false if the entry tells the server nothing, as a CRC with no id, MCS, PRBs or SINR does.
bool Write(const la_feedback& told, v1::Feedback& message);
void Read(const v1::SlotResponse& message, la_answer& answer);
// Returns false if the message is not a whole map, or is too large for one.
bool Read(const v1::McsMap& message, Map& map);

}  // namespace linkadapt::client
