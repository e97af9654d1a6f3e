// What a link's rates say about it. Each key is also the name of a colour in theme.css.

export const OUTCOMES = {
  unchanged: "Not marked",
  threshold_marked: "Threshold-marked",
  excess_marked: "Excess-marked",
  dropped: "Dropped",
  competing: "Competing",
};

export const WATCHED_OUTCOMES = {
  ...OUTCOMES,
  threshold_marked: "Would threshold-mark",
  excess_marked: "Would excess-mark",
  dropped: "Would drop",
};

export const METERS = {
  threshold: { label: "Threshold", outcome: "threshold_marked" },
  excess: { label: "Excess", outcome: "excess_marked" },
  dropper: { label: "Dropper", outcome: "dropped" },
};

export const markedRate = ({ rates }) => rates.threshold_marked + rates.excess_marked;

export const pcnRate = (link) => link.rates.unchanged + markedRate(link) + link.rates.dropped;

export function condition({ state, rates, watching, not_pcn_rate }) {
  if (state === "waiting") return { label: "Waiting", tone: "bad" };
  if (state === "removed") return { label: "Removed", tone: "bad" };
  if (watching) return { label: "Watching", tone: "quiet" };
  if (rates.dropped) return { label: "Dropping", tone: "bad" };
  if (rates.excess_marked) return { label: "Excess marking", tone: "bad" };
  if (rates.threshold_marked) return { label: "Threshold marking", tone: "warn" };
  if (rates.unchanged) return { label: "Clear", tone: "good" };
  return not_pcn_rate ? { label: "Not PCN traffic", tone: "warn" } : { label: "Idle", tone: "quiet" };
}
