// An option's zones: drawing, loading and editing them.
"use strict";
const ZONE_TYPES = {
  reserves: { title: "Reserve", colour: "#0033cc", yearLabel: "Closed from", numericFields: {} },
  culling: { title: "Cull zone", colour: "#7a3db8", yearLabel: "From", numericFields: { diver_hours: ["Diver hours a year", 1000] } },
  restoration: { title: "Restoration", colour: "#00703c", yearLabel: "In", numericFields: { cover_pct: ["Kelp cover, %", 100], cost_per_ha: ["Cost per ha", 0] } },
};
let zoneLayers = [];
let renderedZoneTypes = null;
let editedZoneIndex = null; // the zone whose vertices can be dragged
let keyboardPolygon = null; // the polygon that is being drawn by keyboard

const toLatLngs = (polygons) => polygons.map((rings) => rings.map((ring) => ring.map(([x, y]) => [y - coast.origin[1], x - coast.origin[0]])));
const toMetres = ({ lat, lng }) => [Math.round(lng + coast.origin[0]), Math.round(lat + coast.origin[1])];
const getLayerPolygons = (layer) => layer.getLatLngs().map((rings) => rings.map((ring) => ring.map(toMetres)));

function addZone(polygons, name = "") {
  const kind = $("kind").value;
  const { title, numericFields } = ZONE_TYPES[kind];
  const isTaken = (candidate) => option.zones.some((zone) => zone.name === candidate);
  for (let suffix = 1; !name || isTaken(name); suffix++) name = `${title} ${suffix}`;
  const defaults = Object.entries(numericFields).map(([key, [, value]]) => [key, value]);
  selectPlace({ zone: option.zones.length }, false);
  changeOption((draft) => void draft.zones.push({ kind, name, polygons, year: coast.years.first, ...Object.fromEntries(defaults) }));
}

function createZoneCard({ kind }, zoneIndex) {
  const { title, colour, yearLabel, numericFields } = ZONE_TYPES[kind];
  const createRow = (...children) => {
    const row = createTextElement("div", "", { className: "row" });
    row.append(...children);
    return row;
  };
  const createField = (text, key, input, className = "") => {
    const label = createTextElement("label", text, { className });
    input.dataset.setting = `zones.${zoneIndex}.${key}`;
    label.append(input);
    return label;
  };
  const createButton = (text, onclick, className = "") => createTextElement("button", text, { type: "button", onclick, className });
  const [card, errorContainer] = [createTextElement("div", "", { className: "zone", style: `--zone: ${colour}` }), createTextElement("div", "")];
  errorContainer.dataset.faultsOf = `zones.${zoneIndex}`;
  card.append(
    createRow(createField(title, "name", createTextElement("input", "", { maxLength: 80 }), "wide"), createField(yearLabel, "year", fillYearOptions(createTextElement("select", "")))),
    createRow(...Object.entries(numericFields).map(([key, [text]]) => createField(text, key, createSettingInput("", text)))),
    createRow(
      createButton("Edit corners", () => editZone(editedZoneIndex === zoneIndex ? null : zoneIndex), "edit"),
      createButton("Draw again", () => beginDrawing(zoneIndex)),
      createButton("Remove", () => {
        editedZoneIndex = null;
        selectPlace({ number: 0 }, false);
        changeOption((draft) => void draft.zones.splice(zoneIndex, 1));
        $("kind").focus();
      }),
    ),
    errorContainer,
  );
  return card;
}

function editZone(zoneIndex) {
  editedZoneIndex = zoneIndex;
  showZones();
  if (zoneIndex !== null) viewer.map.fitBounds(zoneLayers[zoneIndex].getBounds().pad(0.4), { animate: false });
}

function showZones() {
  // Rebuild the cards only when the zone types change, to preserve keyboard focus.
  if (renderedZoneTypes !== (renderedZoneTypes = option.zones.map(({ kind }) => kind).join())) $("zones").replaceChildren(...option.zones.map(createZoneCard));
  $("zones").querySelectorAll(".edit").forEach((button, zoneIndex) => (button.ariaPressed = zoneIndex === editedZoneIndex));
  for (const layer of zoneLayers) layer.remove();
  zoneLayers = option.zones.map((zone, zoneIndex) => {
    const layer = L.polygon(toLatLngs(zone.polygons), { color: ZONE_TYPES[zone.kind].colour, weight: 3, fillOpacity: 0.06, bubblingMouseEvents: false });
    layer.on("click", (event) => (isDrawing() ? viewer.map.fire("click", event) : selectPlace({ zone: zoneIndex })));
    // Deferred, because Geoman is still using the layer that this replaces.
    layer.on("pm:edit", () => setTimeout((polygons) => changeOption((draft) => void (draft.zones[zoneIndex].polygons = polygons)), 0, getLayerPolygons(layer)));
    layer.addTo(viewer.map);
    if (zoneIndex === editedZoneIndex) layer.pm.enable({ snappable: false, removeLayerBelowMinVertexCount: false, limitMarkersToCount: 200 });
    return layer;
  });
}

const isDrawing = () => keyboardPolygon !== null;

function endDrawing() {
  viewer.map.pm.disableDraw();
  keyboardPolygon?.remove();
  keyboardPolygon = null;
  $("drawing").hidden = true;
  $("draw").textContent = "Draw it";
}

// Start drawing a new zone, or a replacement outline for the zone at `zoneIndex`.
function beginDrawing(zoneIndex = null) {
  endDrawing();
  editZone(null);
  const { colour: color } = ZONE_TYPES[zoneIndex === null ? $("kind").value : option.zones[zoneIndex].kind];
  const finish = (vertices) => {
    const polygons = [[vertices.map(toMetres)]];
    setTimeout(endDrawing); // after the click that ended it, which must not select a place
    if (zoneIndex === null) addZone(polygons);
    else changeOption((draft) => void (draft.zones[zoneIndex].polygons = polygons));
  };
  keyboardPolygon = Object.assign(L.polygon([], { color, dashArray: "4 4", interactive: false, pmIgnore: true }).addTo(viewer.map), { finish });
  viewer.map.pm.enableDraw("Polygon", { snappable: false, tooltips: false, templineStyle: { color }, hintlineStyle: { color, dashArray: "5 5" } });
  $("drawing").hidden = false;
  $("draw").textContent = "Stop drawing";
  $("ground").focus();
}

function drawByKey(event) {
  const vertices = keyboardPolygon.getLatLngs()[0] ?? [];
  if (event.key === " ") keyboardPolygon.setLatLngs([[...vertices, viewer.map.getCenter()]]);
  else if (event.key === "Enter" && vertices.length > 2) keyboardPolygon.finish(vertices);
  else if (event.key === "Escape") endDrawing();
  else return;
  event.preventDefault();
}

async function loadZone(file) {
  try {
    const response = await request("upload", file.slice(0, 20e6 + 1), { "X-File-Name": encodeURIComponent(file.name) });
    addZone((await response.json()).polygons, file.name.replace(/\.\w+$/, "").slice(0, 80));
  } catch (error) {
    showErrors(error, "upload");
  }
}

function initZones() {
  const clear = () => clearErrors(document.querySelector("[data-faults-of~=upload]"));
  viewer.map.on("pm:create", ({ layer }) => {
    layer.remove();
    keyboardPolygon.finish(layer.getLatLngs()[0]);
  });
  $("draw").onclick = () => (isDrawing() ? endDrawing() : beginDrawing());
  $("load").onclick = () => $("file").click();
  $("file").onchange = async ({ target }) => {
    clear();
    if (target.files.length) await loadZone(target.files[0]);
    target.value = "";
  };
  $("use-place").onclick = () => {
    clear();
    const outline = option.zones[place.zone]?.polygons ?? placeOutline;
    if (outline) addZone(structuredClone(outline));
    else showErrors(new SettingErrors({ upload: "First choose a place: click the map, or pick one under “Look at”." }));
  };
}
