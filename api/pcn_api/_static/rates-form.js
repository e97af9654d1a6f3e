// Changes a link's meters. pcnd alone judges the values, and each of its complaints goes to its field.

import { Refusal, linkPath, request } from "./api.js";
import { part, setText } from "./dom.js";
import { exact, sentence } from "./format.js";
import { METERS } from "./traffic.js";

const NO_ANSWER = "pcnd did not answer. Check the rates once it is back.";

let errorsMade = 0;

const inputsOf = (form) => [...form.querySelectorAll("input")];
const errorOf = (input) => input.closest(".field").querySelector(".error");

function showSettings(form, settings) {
  for (const input of inputsOf(form)) {
    const [meter, key] = input.name.split(".");
    input.defaultValue = exact(settings[meter]?.[key], key === "rate" ? "bit" : "B");
  }
  form.reset();
}

/** Only what was edited, so that another operator's change to the rest survives. */
function mergePatch(form) {
  const patch = {};
  for (const input of inputsOf(form).filter((each) => each.value.trim() !== each.defaultValue)) {
    const [meter, key] = input.name.split(".");
    patch[meter] = { ...patch[meter], [key]: input.value.trim() || null };
  }
  for (const meter of Object.keys(METERS)) if (patch[meter]?.rate === null) patch[meter] = null;
  return patch;
}

function showProblems(form, name, problems) {
  const unplaced = new Set(problems);
  for (const input of inputsOf(form)) {
    const own = problems.filter(({ field }) => field === `links.${name}.${input.name}`);
    own.forEach((problem) => unplaced.delete(problem));
    setText(errorOf(input), own.map(({ message }) => sentence(message)).join(" "));
    input.ariaInvalid = own.length > 0;
  }
  const rest = [...unplaced].map(({ field, message }) => (field ? `${field}: ${message}` : message));
  setText(part(form, "problem"), rest.join("\n"));
  form.querySelector('[aria-invalid="true"]')?.focus();
}

function problemsOf(error) {
  if (!(error instanceof Refusal)) return [{ message: NO_ANSWER }];
  return error.fields.length ? error.fields : [{ message: sentence(error.message) }];
}

export function attachRatesForm(card, name) {
  const [form, opener, result] = ["form", "edit", "result"].map((each) => part(card, each));
  for (const input of inputsOf(form)) {
    errorOf(input).id = `field-error-${errorsMade++}`;
    input.setAttribute("aria-describedby", errorOf(input).id);
  }

  function setOpen(isOpen, message = "") {
    form.hidden = !isOpen;
    opener.ariaExpanded = isOpen;
    setText(result, message);
    (isOpen ? inputsOf(form)[0] : opener).focus();
  }

  opener.addEventListener("click", async () => {
    if (!form.hidden) return setOpen(false);
    try {
      showSettings(form, await request(linkPath(name)));
      showProblems(form, name, []);
      setOpen(true);
    } catch (error) {
      setOpen(false, problemsOf(error)[0].message);
    }
  });
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    try {
      const patch = mergePatch(form);
      const { risks } = await request("config/preview?merge=true", { method: "POST", body: { links: { [name]: patch } } });
      if (risks.length && !confirm(`${risks.map((risk) => `This change ${risk}.`).join("\n")} Go on?`)) return;
      await request(linkPath(name), { method: "PATCH", body: patch });
      setOpen(false, "Saved");
    } catch (error) {
      showProblems(form, name, problemsOf(error));
    }
  });
  form.addEventListener("keydown", (event) => event.key === "Escape" && setOpen(false));
  part(form, "cancel").addEventListener("click", () => setOpen(false));
}
