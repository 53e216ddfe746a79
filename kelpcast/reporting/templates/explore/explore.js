// The results of the current option: its table, its map, the selected place, and the saved options.
"use strict";
let viewer = null;
let currentAnswer = null; // the option and replicate count of the displayed results
let place = { number: 0 }; // a named place, one of the option's zones, or an outline
let placeOutline = null;
let placeLayer = null;
let mapView = null;

function showProgress(fraction, text) {
  $("firmness").firstElementChild.value = fraction;
  $("firmness").lastElementChild.textContent = text;
}

function drawMap() {
  if (!mapView) return;
  const { view, shows, year } = mapView;
  const layer = $("layer").value + (shows === "change" && $("layer").value !== EVIDENCE_LAYER ? "_difference" : "");
  const prefix = { option: "This option: ", baseline: "Baseline: ", change: "" }[shows];
  const isBlank = mapView.option !== currentAnswer?.option;
  $("viewer").classList.toggle("waiting", isBlank);
  viewer.show({ view, layer, year, prefix, isBlank, zones: coast.zones, reserveNames: coast.reserveNames });
  $("map-note").textContent = [shows === "change" && "Grey is no change, or one too small to tell from chance.", coast.standIn && `Drawn on a ${coast.standIn}.`].filter(Boolean).join(" ");
}

// One request at a time, so that dragging the year slider does not queue requests.
let [isFetchingMap, isMapStale] = [false, false];
async function fetchMap() {
  $("year-shown").textContent = $("year").value;
  isMapStale = true;
  if (isFetchingMap) return;
  isFetchingMap = true;
  while (isMapStale && currentAnswer) {
    isMapStale = false;
    const mapRequest = { ...currentAnswer, year: Number($("year").value), shows: document.querySelector("[name=shows]:checked").value };
    const view = await requestJson("map", mapRequest, () => currentAnswer?.option === mapRequest.option).catch(showErrors);
    if (!view) continue;
    mapView = { ...mapRequest, view: decodeView(view) };
    drawMap();
  }
  isFetchingMap = false;
}

const fetchPlace = trackLatestCall(async (isCurrent) => {
  if (!currentAnswer) return;
  const [query, zone] = [currentAnswer, option.zones[place.zone]];
  const placeQuery = zone ? { name: zone.name, polygons: zone.polygons } : place;
  clearErrors($("place"));
  const result = await requestJson("place", { ...query, ...placeQuery }, () => isCurrent() && currentAnswer?.option === query.option).catch(showErrors);
  if (result) $("about").innerHTML = result.html;
});

function listPlaces() {
  if (place.zone >= option.zones.length) place = { number: 0 };
  const groups = new Map();
  const add = (kind, name, value) => {
    if (!groups.has(kind)) groups.set(kind, createTextElement("optgroup", "", { label: kind }));
    groups.get(kind).append(new Option(name, JSON.stringify(value)));
  };
  add("", coast.places[0][1], { number: 0 });
  if (place.polygons) add("", place.name, place);
  option.zones.forEach(({ name }, zone) => add("This option's zones", name, { zone }));
  coast.places.forEach(([kind, name], number) => number && add(kind, name, { number }));
  $("places").replaceChildren(...[...groups].flatMap(([kind, group]) => (kind ? [group] : [...group.children])));
  $("places").value = JSON.stringify(place);
}

async function selectPlace(newPlace, fetchesNow = true) {
  [place, placeOutline] = [newPlace, newPlace.polygons];
  placeLayer?.remove();
  $("about").replaceChildren();
  if (!fetchesNow) return; // the answer that follows will show it
  listPlaces();
  fetchPlace();
  const outline = newPlace.number ? (await requestJson("outline", newPlace, () => place === newPlace).catch(showErrors))?.polygons : newPlace.polygons;
  if (place !== newPlace || !(placeOutline = outline)) return;
  placeLayer = L.polygon(toLatLngs(placeOutline), { color: "#222", weight: 2, dashArray: "6 4", fill: false, interactive: false, pmIgnore: true }).addTo(viewer.map);
  if (newPlace.number) viewer.map.fitBounds(placeLayer.getBounds().pad(0.3), { animate: false });
}

function selectBin(bin) {
  if (!bin) return;
  const [west, north] = [coast.origin[0] + bin.col * bin.side, coast.origin[1] - bin.row * bin.side];
  const [east, south] = [west + bin.side, north - bin.side];
  selectPlace({ name: `The square that you chose, ${bin.side / 1000} km wide`, polygons: [[[[west, north], [east, north], [east, south], [west, south]]]] });
}

const fetchAnswer = trackLatestCall(async (isCurrent) => {
  const requestedOption = option;
  currentAnswer = null;
  clearErrors();
  for (const id of ["answer", "about", "kept-note"]) $(id).replaceChildren();
  drawMap();
  listPlaces();
  showProgress(0, "Working it out…");
  try {
    for (let [replicates, of] = [0, 1]; replicates < of; ) {
      const result = await requestJson("answer", { option: requestedOption, replicates }, isCurrent);
      if (!result) return;
      const isFirst = !replicates;
      ({ replicates, of } = result);
      currentAnswer = { option: requestedOption, replicates };
      $("answer").innerHTML = result.html;
      showProgress(replicates / of, replicates < of ? `Firming up: ${replicates} of ${of} replicates` : `Final, from ${of} replicates`);
      await fetchMap();
      if (isCurrent() && (isFirst || replicates === of)) await fetchPlace();
    }
  } catch (error) {
    if (!isCurrent()) return;
    showProgress(0, "No answer. Mend the marked setting, or undo it.");
    showErrors(error);
  }
});

const fetchDecision = trackLatestCall(async (isCurrent) => {
  $("decision").replaceChildren();
  for (let result = {}; !result.html; ) {
    result = await requestJson("decision", {}, isCurrent).catch((error) => showErrors(error, "kept"));
    if (!result) return;
    $("comparing").textContent = result.html ? "" : `Running “${result.running}”…`;
    $("decision").innerHTML = result.html ?? "";
  }
});

let savedOptionsJson = null;
function showSavedOptions({ options, warnings }) {
  if (savedOptionsJson === (savedOptionsJson = JSON.stringify([options, warnings]))) return;
  const createStoreAction = (route, body) => () => requestJson(route, body).then(showSavedOptions, (error) => showErrors(new SettingErrors({ kept: error.message })));
  $("kept").replaceChildren(...options.map((savedOption) => {
    const [row, { name }] = [createTextElement("li", ""), savedOption];
    const createButton = (text, action) => createTextElement("button", text, { onclick: ({ target }) => action(target), ariaLabel: `${text}: ${name}` });
    row.append(
      createTextElement("strong", name),
      createButton("Open", () => {
        changeOption(() => structuredClone(savedOption.option));
        window.scrollTo(0, 0);
      }),
      createButton("Scenario file", (target) => download(target, "scenario", savedOption, `${name}.toml`)),
      createButton("GeoTIFFs", (target) => download(target, "geotiffs", savedOption, `${name}-maps.zip`)),
      createButton("Remove", () => {
        pushUndoStep(createStoreAction("forget", { name }), createStoreAction("keep", savedOption));
        createStoreAction("forget", { name })();
      }),
    );
    return row;
  }));
  $("report").hidden = !options.length;
  if (options.length || warnings.length) return void fetchDecision();
  $("decision").replaceChildren();
  $("comparing").textContent = "Name and keep an option, and it will stand here beside the baseline.";
}

async function saveOption(event) {
  event.preventDefault();
  const savedOption = { name: $("name").value.trim(), option };
  clearErrors($("name").closest("fieldset"));
  try {
    showSavedOptions(await requestJson("keep", savedOption));
  } catch (error) {
    return showErrors(new SettingErrors({ name: error.messageBySetting?.name ?? "Mend the marked setting first." }));
  }
  pushUndoStep(() => requestJson("keep", savedOption).then(showSavedOptions, showErrors), () => requestJson("forget", { name: savedOption.name }).then(showSavedOptions, showErrors));
  $("name").value = "";
  $("kept-note").replaceChildren(`“${savedOption.name}” is kept. `, createTextElement("a", "Compare the options", { href: "#compare" }));
}

function initMap() {
  viewer = createViewer(coast.backdrop);
  mapView = { view: decodeView(coast.reef), shows: "option", option: "none yet" };
  const today = Math.min(Math.max(new Date().getFullYear(), coast.years.start), coast.years.end);
  Object.assign($("year"), { min: coast.years.start, max: coast.years.end });
  Object.assign($("year"), { value: coast.judged, oninput: fetchMap });
  $("today").onclick = () => {
    $("year").value = today;
    fetchMap();
  };
  $("layer").oninput = drawMap;
  $("shows").onchange = fetchMap;
  viewer.map.on("click", ({ containerPoint }) => isDrawing() || selectBin(viewer.findNearestBin(containerPoint, 14)));
  $("ground").ariaLabel += " Enter chooses the reef nearest to the middle.";
  $("ground").addEventListener("keydown", (event) => {
    if (isDrawing()) drawByKey(event);
    else if (event.key === "Enter") selectBin(viewer.findNearestBin(viewer.map.getSize().divideBy(2)));
  });
  $("places").onchange = () => selectPlace(JSON.parse($("places").value));
}

async function initPage() {
  coast = await requestJson("coast");
  $("warming").hidden = true;
  for (const part of document.querySelectorAll("nav, main")) part.hidden = false;
  $("warnings").replaceChildren(...coast.warnings.map((line) => createTextElement("p", line, { className: "warning" })));
  $("assumptions").querySelector("ul").replaceChildren(...coast.assumptions.map((line) => createTextElement("li", line)));
  if (coast.warnings.length) $("open-assumptions").textContent = `⚠ Assumptions and ${coast.warnings.length} warning${coast.warnings.length > 1 ? "s" : ""}`;
  $("open-assumptions").onclick = () => $("assumptions").showModal();
  $("settings").onsubmit = saveOption;
  $("report").onclick = ({ target }) => download(target, "report", {}, "comparison.html");
  initMap();
  initSettings();
  initZones();
  setOption(option);
  // Another tab may have saved or deleted an option.
  const refresh = () => requestJson("kept").then(showSavedOptions, showErrors);
  window.addEventListener("focus", refresh);
  refresh();
}

initPage().catch((error) => showConnectionError(error.message));
