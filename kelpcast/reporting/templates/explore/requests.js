// API requests, and the display of validation errors beside their settings.
"use strict";
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

class SettingErrors extends Error {
  constructor(messageBySetting) {
    super(Object.values(messageBySetting).join(" "));
    this.messageBySetting = messageBySetting;
  }
}

function showConnectionError(text) {
  Object.assign($("trouble"), { textContent: text, hidden: !text });
}

function showWarmUpProgress({ warmed, of }) {
  if (!warmed) return;
  Object.assign($("warming").querySelector("progress"), { max: of, value: warmed });
  $("warming").querySelector("p").textContent = `${warmed} of ${of} replicates are done.`;
}

// POST to `route`, retrying while the server is warming up or unreachable and `isCurrent()` is true.
async function request(route, body, headers = {}, isCurrent = () => true) {
  while (isCurrent()) {
    const response = await fetch(`/api/${route}`, {
      method: "POST", body, headers: { "X-Kelpcast-Launch": document.body.dataset.launch, ...headers },
    }).catch(() => null);
    showConnectionError(response ? "" : "This page has lost touch with kelpcast. Your settings are safe. Run kelpcast explore again, and it will carry on.");
    if (response?.status === 200) return response;
    if (response?.status === 409) location.reload(); // the server restarted, perhaps with an edited scenario
    else if (response?.status === 202) showWarmUpProgress(await response.json());
    else if (response) {
      const errorBody = await response.json().catch(() => ({}));
      throw new SettingErrors(errorBody.faults ?? { "": "kelpcast could not answer that. Its terminal says why." });
    }
    await sleep(response?.status === 202 ? 300 : 1500);
  }
  return null;
}

async function requestJson(route, body = {}, isCurrent = () => true) {
  const result = await (await request(route, JSON.stringify(body), {}, isCurrent))?.json();
  return isCurrent() ? result : null;
}

// Wrap `task` so that its first argument tells whether this call is still the most recent one.
function trackLatestCall(task) {
  let callCount = 0;
  return (...args) => {
    const callId = ++callCount;
    return task(() => callId === callCount, ...args);
  };
}

function clearErrors(container = document) {
  for (const message of container.querySelectorAll(".fault")) message.remove();
  for (const input of container.querySelectorAll("[aria-invalid]")) input.removeAttribute("aria-invalid");
}

// Show each message in the container for the longest prefix of its setting's path, or else for `fallbackPath`.
function showErrors(error, fallbackPath = "") {
  if (!(error instanceof SettingErrors)) throw error;
  const containers = [...document.querySelectorAll("[data-faults-of]")];
  const findContainer = (path) => containers.find((element) => element.dataset.faultsOf.split(" ").includes(path));
  for (const [setting, text] of Object.entries(error.messageBySetting)) {
    const parts = setting.split(".");
    const element = (setting && parts.map((_, index) => findContainer(parts.slice(0, parts.length - index).join("."))).find(Boolean)) || findContainer(fallbackPath);
    const input = [...document.querySelectorAll("[data-setting]")].find((candidate) => candidate.dataset.setting === setting);
    const label = input?.getAttribute("aria-label");
    input?.setAttribute("aria-invalid", "true");
    element.append(createTextElement("p", label ? `${label}: ${text}` : text, { className: "fault", role: "alert" }));
    element.scrollIntoView({ block: "nearest" });
  }
}

async function download(button, route, body, name) {
  const label = button.textContent;
  if (button.ariaBusy === "true") return;
  Object.assign(button, { textContent: "Making it…", ariaBusy: "true" });
  clearErrors($("compare"));
  try {
    const href = URL.createObjectURL(await (await request(route, JSON.stringify(body))).blob());
    createTextElement("a", "", { href, download: name.replace(/[^\p{L}\p{N}._-]+/gu, "-") }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
  } catch (error) {
    showErrors(error instanceof SettingErrors ? new SettingErrors({ kept: error.message }) : error);
  }
  Object.assign(button, { textContent: label, ariaBusy: "false" });
}
