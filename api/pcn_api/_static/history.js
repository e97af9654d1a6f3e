// The recent rates of each link that is shown: what pcnd has kept, and then what each poll adds.

import { request } from "./api.js";

export const WINDOW_MS = 600_000;

const histories = new Map();
let hasGap = false;

export const historyOf = (name) => histories.get(name) ?? [];

/** The next samples do not continue the last ones. */
export function interruptHistory() {
  hasGap = true;
}

/** If pcnd does not answer, the history begins with the next poll. */
export async function followHistory(name) {
  histories.set(name, []);
  const { items } = await request(`history?${new URLSearchParams({ link: name })}`).catch(() => ({ items: [] }));
  const polled = histories.get(name);
  if (!polled) return;
  const nowMs = performance.now();
  const kept = items.map(({ age_seconds, ...sample }) => ({ timeMs: nowMs - 1000 * age_seconds, ...sample }));
  histories.set(name, [...kept.filter(({ timeMs }) => timeMs < (polled[0]?.timeMs ?? Infinity)), ...polled]);
}

export const forgetHistory = (name) => histories.delete(name);

export function record(links, timeMs) {
  for (const { name, rates, buckets } of links.filter((link) => histories.has(link.name))) {
    const limits = Object.fromEntries(Object.entries(buckets).map(([meter, bucket]) => [meter, bucket.rate]));
    const samples = histories.get(name);
    samples.push({ timeMs, rates, limits, followsGap: hasGap });
    // One sample from before the window stays, since a steady stretch has only its two ends.
    while (samples[1]?.timeMs < timeMs - WINDOW_MS) samples.shift();
  }
  hasGap = false;
}
