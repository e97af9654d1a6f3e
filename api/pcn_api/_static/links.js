// A card for each link.

import { discardChart, drawChart } from "./chart.js";
import { byId, fill, fromTemplate, part, reconcile, setBadge, setMeter, showWarnings } from "./dom.js";
import { bytes, exact, rate } from "./format.js";
import { followHistory, forgetHistory, historyOf } from "./history.js";
import { LongList } from "./long-list.js";
import { attachRatesForm } from "./rates-form.js";
import { METERS, OUTCOMES, WATCHED_OUTCOMES, condition, pcnRate } from "./traffic.js";

const URGENCY = { bad: 2, warn: 1 };

// Drawing is the page's main cost, so only the charts in or near the view are kept current.
const inView = new Set();
const draw = (chart) => drawChart(chart, historyOf(chart.closest("[data-key]").dataset.key));
const viewport = new IntersectionObserver(
  (changes) => {
    for (const { target, isIntersecting } of changes) {
      inView[isIntersecting ? "add" : "delete"](target);
      if (isIntersecting) draw(target);
    }
  },
  { rootMargin: "100%" },
);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () =>
  document.querySelectorAll(".chart").forEach(draw),
);

function create({ name }) {
  const card = fromTemplate("link-card");
  card.ariaLabel = name;
  attachRatesForm(card, name);
  const chart = part(card, "chart");
  viewport.observe(chart);
  followHistory(name).then(() => inView.has(chart) && draw(chart));
  return card;
}

function remove(card) {
  const chart = part(card, "chart");
  viewport.unobserve(chart);
  inView.delete(chart);
  discardChart(chart);
  forgetHistory(card.dataset.key);
}

function note({ watching, suggestion, not_pcn_rate }) {
  if (not_pcn_rate) return `${rate(not_pcn_rate)} in this link's DSCPs has ECN 00, and passes unmetered.`;
  if (!watching) return "";
  const meters = Object.entries(suggestion?.link ?? {}).map(
    ([meter, keys]) =>
      `${meter} ${exact(keys.rate, "bit")}, ${exact(keys.depth, "B")} deep` +
      (keys.mark_below ? `, marking below ${exact(keys.mark_below, "B")}` : ""),
  );
  const fit = meters.length ? ` To just fit the traffic seen: ${meters.join("; ")}.` : "";
  return `No packet is changed, and no call is protected.${fit}`;
}

function update(card, link) {
  const place = [link.interface, link.hook, link.mode].filter(Boolean).join(" · ");
  fill(card, { name: link.name, place, note: note(link) });
  setBadge(part(card, "condition"), condition(link));
  showWarnings(part(card, "warnings"), link.warnings);
  const outcomes = Object.keys(OUTCOMES).filter((each) => each !== "competing" || link.counters.competing.packets);
  reconcile(part(card, "rates"), outcomes, {
    key: (outcome) => outcome,
    create: () => fromTemplate("outcome"),
    update: (row, outcome) => {
      row.style.setProperty("--colour", `var(--${outcome})`);
      fill(row, { label: (link.watching ? WATCHED_OUTCOMES : OUTCOMES)[outcome], value: rate(link.rates[outcome]) });
    },
  });
  reconcile(part(card, "buckets"), Object.entries(link.buckets), {
    key: ([meter]) => meter,
    create: () => fromTemplate("bucket"),
    update: (row, [meter, bucket]) => updateBucket(row, METERS[meter], bucket, link.rates),
  });
  const chart = part(card, "chart");
  chart.ariaLabel = `Chart of recent traffic in bit/s, now ${rate(pcnRate(link))}`;
  if (inView.has(chart) && !document.hidden) draw(chart);
}

function updateBucket(row, { label, outcome }, bucket, rates) {
  const held = `${bytes(Math.max(0, bucket.fill_bytes))} of ${bytes(bucket.depth_bytes)}`;
  const marksBelow = bucket.mark_below_bytes ? `marks below ${bytes(bucket.mark_below_bytes)}` : "";
  fill(row, { label, rate: rate(bucket.rate), held: `Bucket ${held}`, marksBelow });
  const bar = part(row, "fill");
  bar.ariaLabel = `${label} bucket`;
  setMeter(bar, bucket.fill_bytes / bucket.depth_bytes, held);
  bar.style.setProperty("--colour", `var(--${rates[outcome] ? outcome : "unchanged"})`);
  bar.classList.toggle("ticked", Boolean(marksBelow));
  bar.style.setProperty("--tick", `${(100 * bucket.mark_below_bytes) / bucket.depth_bytes}%`);
}

const list = new LongList(byId("links"), {
  pageSize: 8,
  key: (link) => link.name,
  searchText: (link) => `${link.name} ${link.interface}`,
  urgency: (link) => URGENCY[condition(link).tone] ?? 0,
  isInUse: (card) => !part(card, "form").hidden,
  create,
  update,
  remove,
});

export function showLinks(links) {
  byId("no-links").hidden = links.length > 0;
  list.show(links);
}
