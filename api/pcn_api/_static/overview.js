// The node as a whole: its name, whether it protects, its totals and its alarms.

import { byId, fill, fromTemplate, part, setBadge, setText, showWarnings } from "./dom.js";
import { counted, number, percent, rate, sentence, time, words } from "./format.js";
import { LongList } from "./long-list.js";
import { markedRate, pcnRate } from "./traffic.js";

const TONES = { protecting: "good", refusing: "warn", not_protecting: "bad" };

const sum = (items, value) => items.reduce((total, item) => total + value(item), 0);

const alarmList = new LongList(byId("alarms"), {
  pageSize: 5,
  key: ({ kind, subject }) => `${kind} ${subject}`,
  searchText: ({ kind, subject }) => `${words(kind)} ${subject}`,
  urgency: () => 0,
  create: () => fromTemplate("alarm"),
  update: (row, alarm) =>
    fill(row, {
      kind: words(alarm.kind),
      subject: alarm.subject,
      message: sentence(alarm.message),
      since: `since ${time(alarm.first_seen)}`,
    }),
});

function showTile(id, value, note, tone = "quiet") {
  fill(byId(id), { value, note });
  part(byId(id), "value").dataset.tone = tone;
}

function showTotals({ links, aggregates, alarms, edge }) {
  const [total, marked] = [sum(links, pcnRate), sum(links, markedRate)];
  const marking = links.filter(markedRate);
  const by = `by ${counted(marking.length, "link")}${marking.some((link) => link.watching) ? ", if not watching" : ""}`;
  showTile("total-traffic", rate(total), `on ${counted(links.length, "link")}`);
  showTile("total-marked", percent(marked / (total || 1)), by, marked ? "warn" : "quiet");
  const admitting = aggregates.filter(({ state }) => state === "admit").length;
  const flows = sum(aggregates, (each) => each.flows);
  byId("total-flows").hidden = edge === null;
  showTile("total-flows", number(flows), `admitting to ${admitting} of ${counted(aggregates.length, "peer")}`);
  const latest = alarms.at(-1);
  showTile("total-alarms", number(alarms.length), latest ? words(latest.kind) : "all quiet", latest ? "bad" : "quiet");
}

export function showOverview(status) {
  const { edge, domain, alarms, protection } = status;
  const name = edge ?? location.hostname;
  document.title = `${alarms.length ? `(${alarms.length}) ` : ""}${name} · PCN`;
  setText(byId("node-name"), name);
  const role = edge === null ? "Interior node" : "Boundary node";
  const facts = [role, domain.encoding, `${domain.marking} marking`, `DSCP ${domain.dscp.join(", ")}`];
  setText(byId("node-facts"), [...facts, `pcnd ${status.version}`].join(" · "));
  setBadge(byId("protection"), { label: protection.summary, tone: TONES[protection.state] ?? "quiet" });
  showWarnings(byId("node-warnings"), status.warnings);
  showTotals(status);
  byId("no-alarms").hidden = alarms.length > 0;
  alarmList.show(alarms);
}
