// The flows, a page at a time, as they were when asked for.

import { Refusal, request } from "./api.js";
import { byId, fill, fromTemplate, part, setBadge } from "./dom.js";
import { counted, endpoint, number, rate, sentence, time } from "./format.js";

const PAGE_SIZE = 100;
const TONES = { admitted: "good", terminated: "bad", "best effort": "warn" };

const dialog = byId("flows");
const [rows, more] = [part(dialog, "rows"), part(dialog, "more")];
let cursor = null;

function rowOf(flow) {
  const row = fromTemplate("flow");
  fill(row, {
    peer: flow.peer,
    source: endpoint(flow.src, flow.src_port),
    destination: endpoint(flow.dst, flow.dst_port),
    protocol: flow.protocol,
    rate: rate(flow.rate),
    priority: flow.emergency ? "Emergency" : flow.priority,
    since: time(flow.terminated_at ?? flow.admitted_at),
    packets: number(flow.packets),
    policed: number(flow.policed_packets),
    lastSent: flow.last_sent_at ? time(flow.last_sent_at) : "never",
  });
  const state = flow.learnt && flow.state === "terminated" ? "best effort" : flow.state;
  setBadge(part(row, "state"), { label: sentence(state), tone: TONES[state] });
  return row;
}

async function loadPage() {
  more.ariaDisabled = true;
  try {
    const page = await request(`flows?${new URLSearchParams({ limit: PAGE_SIZE, ...(cursor && { cursor }) })}`);
    rows.append(...page.items.map(rowOf));
    cursor = page.next;
    more.hidden = cursor === null;
    fill(dialog, { tally: `${counted(rows.children.length, "flow")}${cursor ? " so far" : ""}, oldest first` });
  } catch (error) {
    fill(dialog, { tally: error instanceof Refusal ? sentence(error.message) : "pcnd did not answer." });
  }
  more.ariaDisabled = false;
}

export function offerFlows() {
  more.addEventListener("click", () => more.ariaDisabled !== "true" && loadPage());
  byId("list-flows").addEventListener("click", () => {
    rows.replaceChildren();
    cursor = null;
    more.hidden = true;
    fill(dialog, { tally: "Loading…" });
    dialog.showModal();
    loadPage();
  });
  part(dialog, "close").addEventListener("click", () => dialog.close());
}
