// Each peer: whether flows towards it are admitted, and why.

import { byId, fill, fromTemplate, part, setBadge, setMeter } from "./dom.js";
import { number, percent, rate } from "./format.js";
import { LongList } from "./long-list.js";

const STATES = {
  admit: { label: "Admit", tone: "good", urgency: 0 },
  block: { label: "Block", tone: "warn", urgency: 1 },
  unknown: { label: "No reports", tone: "bad", urgency: 2 },
  loss: { label: "Packets lost", tone: "bad", urgency: 3 },
};

const stateOf = ({ state, path_loss }) => STATES[path_loss ? "loss" : state];

function update(row, aggregate) {
  const { peer, cle, loss, flows, rates, counters } = aggregate;
  fill(row, {
    name: peer,
    cle: percent(cle),
    flows: number(flows),
    sent: rate(rates.sent),
    arrived: rate(rates.arrived),
    lost: percent(loss),
    refused: number(counters.flows_blocked),
    terminated: number(counters.flows_terminated),
  });
  setBadge(part(row, "state"), stateOf(aggregate));
  setMeter(part(row, "level"), cle, percent(cle));
}

const list = new LongList(byId("peers"), {
  pageSize: 6,
  key: ({ peer }) => peer,
  searchText: ({ peer }) => peer,
  urgency: (aggregate) => stateOf(aggregate).urgency,
  create: () => fromTemplate("peer"),
  update,
});

export function showPeers({ edge, aggregates }) {
  byId("peers").hidden = edge === null;
  byId("no-peers").hidden = aggregates.length > 0;
  list.show(aggregates);
}
