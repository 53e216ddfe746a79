// The current option, its form, and the undo history.
"use strict";
const createBlankOption = () => ({ commercial_t: {}, min_size_mm: {}, max_size_mm: {}, zones: [] });
const undoHistory = { done: [], undone: [] };
const STORAGE_KEY = `kelpcast ${document.body.dataset.coast}`;
let option = { ...createBlankOption(), ...JSON.parse(sessionStorage.getItem(STORAGE_KEY) ?? "{}") };
let coast = null;

function updateUndoButtons() {
  $("undo").disabled = !undoHistory.done.length;
  $("redo").disabled = !undoHistory.undone.length;
}

function pushUndoStep(redo, undo) {
  undoHistory.done.push({ redo, undo });
  undoHistory.undone.length = 0;
  updateUndoButtons();
}

function replayStep(from, to, direction) {
  const step = from.pop();
  if (!step) return;
  to.push(step);
  updateUndoButtons();
  step[direction]();
}

function setOption(newOption) {
  option = newOption;
  try {
    sessionStorage.setItem(STORAGE_KEY, JSON.stringify(option));
  } catch {
    sessionStorage.removeItem(STORAGE_KEY); // over the storage quota: do not restore a stale option on reload
  }
  showSettings();
  fetchAnswer();
}

// `edit` changes a copy of the option, or returns another.
function changeOption(edit) {
  const [before, copy] = [option, structuredClone(option)];
  const after = edit(copy) ?? copy;
  if (JSON.stringify(after) === JSON.stringify(before)) return;
  pushUndoStep(() => setOption(after), () => setOption(before));
  setOption(after);
}

// Return the [parent object, key] of a dotted setting path. An area's name may contain a dot.
function resolveSettingPath(draft, setting) {
  const [first, ...rest] = setting.split(".");
  if (first === "zones") return [draft.zones[rest[0]], rest[1]];
  return rest.length ? [draft[first], rest.join(".")] : [draft, first];
}

function readSetting({ target: input }) {
  if (!input.dataset.setting) return;
  const text = input.value.trim();
  // Non-numeric text is sent unchanged, so that the server reports the error.
  const isNumber = (input.inputMode === "decimal" || "years" in input.dataset) && /^-?(\d+\.?\d*|\.\d+)$/.test(text);
  changeOption((draft) => {
    const [parent, key] = resolveSettingPath(draft, input.dataset.setting);
    if (text || draft.zones.includes(parent)) parent[key] = isNumber ? Number(text) : text;
    else delete parent[key];
  });
}

function createSettingInput(setting, label, placeholder = "") {
  const input = createTextElement("input", "", { inputMode: "decimal", autocomplete: "off", placeholder, ariaLabel: label });
  input.dataset.setting = setting;
  return input;
}

function fillYearOptions(select) {
  const { first, end } = coast.years;
  select.dataset.years = "";
  select.replaceChildren(...Array.from({ length: end - first + 1 }, (_, index) => new Option(first + index)));
  return select;
}

function showSettings() {
  showZones();
  for (const input of document.querySelectorAll("[data-setting]")) {
    const [parent, key] = resolveSettingPath(option, input.dataset.setting);
    input.value = parent[key] ?? ("years" in input.dataset ? coast.years.first : "");
  }
  const findDescription = (list, name) => list.find(([entryName]) => entryName === name)?.[1];
  const future = findDescription(coast.futures, option.future);
  $("believed").textContent = [future && `In this future, ${future}.`, findDescription(coast.hypotheses, option.hypothesis)].filter(Boolean).join(" ");
}

function initSettings() {
  for (const [name, title, baselineT] of coast.areas) {
    const row = $("by-area").tBodies[0].insertRow();
    row.append(createTextElement("th", title, { scope: "row" }));
    row.insertCell().append(createSettingInput(`commercial_t.${name}`, `${title}, commercial catch`, baselineT));
    row.insertCell().append(createSettingInput(`min_size_mm.${name}`, `${title}, smallest size`, "as now"));
    row.insertCell().append(createSettingInput(`max_size_mm.${name}`, `${title}, largest size`, "as now"));
  }
  document.querySelectorAll("[data-years]").forEach(fillYearOptions);
  const findInput = (setting) => document.querySelector(`[data-setting=${setting}]`);
  findInput("harvest_t").placeholder = coast.harvestT;
  for (const [setting, list] of [["future", coast.futures], ["hypothesis", coast.hypotheses]]) {
    findInput(setting).append(...list.map(([name, title]) => Object.assign(new Option(name), { title })));
    findInput(setting).parentElement.hidden = !list.length;
  }
  $("beliefs").hidden = !coast.futures.length && !coast.hypotheses.length;
  $("settings").addEventListener("change", readSetting);
  // Enter commits a setting's input. Only in the name input does it submit the form and save the option.
  $("settings").addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || event.target.tagName !== "INPUT" || !event.target.dataset.setting) return;
    event.preventDefault();
    readSetting(event);
  });
  $("stop-harvest").onclick = () => changeOption((draft) => void (draft.harvest_t = 0));
  $("reset").onclick = () => changeOption(createBlankOption);
  $("undo").onclick = () => replayStep(undoHistory.done, undoHistory.undone, "undo");
  $("redo").onclick = () => replayStep(undoHistory.undone, undoHistory.done, "redo");
  document.addEventListener("keydown", (event) => {
    if (!(event.ctrlKey || event.metaKey) || event.key.toLowerCase() !== "z" || event.target.tagName === "INPUT") return;
    event.preventDefault();
    $(event.shiftKey ? "redo" : "undo").click();
  });
}
