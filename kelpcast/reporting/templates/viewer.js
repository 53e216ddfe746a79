// The map that report.html and `kelpcast explore` share. Leaflet handles pan and zoom, and a canvas under
// Leaflet draws it. Positions are metres east and south of the grid's north-west corner.
"use strict";
const $ = (id) => document.getElementById(id);
const NODATA_CODE = 65535;
const MIN_BIN_SIZE_PX = 4.5;
const EVIDENCE_LAYER = "local_evidence";

function decodeView(view) {
  const decode = (text, Type) => new Type(Uint8Array.from(atob(text), (character) => character.charCodeAt(0)).buffer);
  view.steps = decode(view.steps, Int32Array);
  view.reefHa = decode(view.reefHa, Float32Array);
  for (const layer of Object.values(view.layers)) layer.codes = decode(layer.codes, Uint16Array);
  return view;
}

function createTextElement(name, text, properties = {}) {
  return Object.assign(document.createElement(name), { textContent: text }, properties);
}

// `basemap` holds the land, labels and layer styles. The returned `show` sets the data to display.
function createViewer(basemap, allowsPageScroll = false) {
  const canvas = $("map");
  const context = canvas.getContext("2d");
  const [[west, north], [east, south]] = basemap.extent;
  const map = L.map("ground", {
    crs: L.CRS.Simple, zoomSnap: 0, minZoom: -30, zoomControl: false, attributionControl: false,
    zoomAnimation: false, doubleClickZoom: false, trackResize: false, wheelPxPerZoomLevel: 90,
  });
  // Pan without animation: Leaflet drops key presses while animating, which would misplace a keyboard vertex.
  map.panBy = (offset, options = { animate: false }) => L.Map.prototype.panBy.call(map, offset, options);
  const camera = { x: 0, y: 0, scale: 1, fitScale: 1 };
  const toScreen = (x, y) => [(x - camera.x) * camera.scale, (y - camera.y) * camera.scale];
  const findLayerStyle = (name) => basemap.layers.find(([layerName]) => layerName === name);
  const getLayers = (view) => basemap.layers.filter(([name]) => name in view.layers);
  const formatValue = (value) => String(Number(value.toPrecision(3)));
  let state = null;
  let bins = { side: 1, byKey: new Map() };

  function computeMean(name, cellIndices) {
    const { layers: { [name]: layer }, reefHa } = state.view;
    if (!layer) return NaN;
    const offset = layer.codes.length > reefHa.length ? state.yearIndex * reefHa.length : 0;
    let total = 0;
    let validHa = 0;
    for (const index of cellIndices) {
      const code = layer.codes[offset + index];
      if (code === NODATA_CODE) continue;
      total += reefHa[index] * (layer.low + code * layer.step);
      validHa += reefHa[index];
    }
    return total / validHa;
  }

  // Merge cells into bins of a visible size, so that a narrow reef does not vanish at low zoom.
  function groupIntoBins({ side, steps, reefHa }) {
    const factor = Math.max(1, Math.ceil(MIN_BIN_SIZE_PX / (side * camera.scale)));
    if (bins.steps === steps && bins.side === factor * side) return;
    bins = { steps, side: factor * side, byKey: new Map() };
    reefHa.forEach((_, index) => {
      const col = Math.floor(steps[2 * index] / factor);
      const row = Math.floor(steps[2 * index + 1] / factor);
      const key = `${col},${row}`;
      if (!bins.byKey.has(key)) bins.byKey.set(key, { col, row, cellIndices: [] });
      bins.byKey.get(key).cellIndices.push(index);
    });
  }

  function drawLines(lines, colour, width, dashes = [], fill = null) {
    context.beginPath();
    for (const line of lines) {
      line.forEach(([x, y], index) => context[index ? "lineTo" : "moveTo"](...toScreen(x, y)));
    }
    if (fill) {
      context.fillStyle = fill;
      context.fill("evenodd");
    }
    Object.assign(context, { strokeStyle: colour, lineWidth: width });
    context.setLineDash(dashes);
    context.stroke();
    context.setLineDash([]);
  }

  function createHatchPattern() {
    const tile = Object.assign(document.createElement("canvas"), { width: 16, height: 16 });
    const tileContext = Object.assign(tile.getContext("2d"), { strokeStyle: "#fff", lineWidth: 4 });
    tileContext.stroke(new Path2D("M-4 20L20 -4M-4 4L4 -4M12 20L20 12"));
    const pattern = context.createPattern(tile, "repeat");
    pattern.setTransform(new DOMMatrix().scale(0.3));
    return pattern;
  }

  const isHatchingShown = () => EVIDENCE_LAYER in state.view.layers && state.layer !== EVIDENCE_LAYER;

  function drawReef() {
    const [name, , breaks, colours] = findLayerStyle(state.layer);
    const [size, hatchPattern, minEvidence] = [bins.side * camera.scale, createHatchPattern(), findLayerStyle(EVIDENCE_LAYER)[2][0]];
    const painted = [];
    for (const { col, row, cellIndices } of bins.byKey.values()) {
      const [x, y] = toScreen(col * bins.side, row * bins.side);
      if (x < -size || y < -size || x > canvas.clientWidth || y > canvas.clientHeight) continue;
      const value = state.isBlank ? NaN : computeMean(name, cellIndices);
      context.fillStyle = state.isBlank ? "#a9c4d1" : Number.isNaN(value) ? "#c8c8c8" : colours[breaks.filter((limit) => value > limit).length];
      context.fillRect(x, y, size + 0.4, size + 0.4);
      if (isHatchingShown() && computeMean(EVIDENCE_LAYER, cellIndices) <= minEvidence) {
        context.fillStyle = hatchPattern;
        context.fillRect(x, y, size, size);
      }
      painted.push([x, y, size, size]);
    }
    return painted;
  }

  // Put each label at the candidate position with the least overlap.
  function drawLabels(names, font, colour, occupiedBoxes, hasMarker) {
    Object.assign(context, { font, textBaseline: "middle", lineJoin: "round" });
    for (const [name, ...position] of names) {
      const [x, y] = toScreen(...position);
      if (x < 0 || y < 0 || x > canvas.clientWidth || y > canvas.clientHeight) continue;
      const width = context.measureText(name).width;
      const computeOverlapCost = ([left, top]) => 1e4 * (left < 0 || left + width > canvas.clientWidth) + occupiedBoxes
        .filter(([l, t, w, h]) => l < left + width && l + w > left && t < top + 14 && t + h > top)
        .reduce((sum, [, , w]) => sum + w * w, 0);
      const candidates = [0, -11, 11].flatMap((offsetY) => [[x - 5 - width, y - 7 + offsetY], [x + 5, y - 7 + offsetY]]);
      const [left, top] = candidates.reduce((best, candidate) => (computeOverlapCost(candidate) < computeOverlapCost(best) ? candidate : best));
      occupiedBoxes.push([left, top, width, 14]);
      Object.assign(context, { strokeStyle: "#fff", lineWidth: 3, fillStyle: colour });
      if (hasMarker) context.fillRect(x - 2, y - 2, 4, 4);
      context.strokeText(name, left, top + 7);
      context.fillText(name, left, top + 7);
    }
  }

  function drawScaleBar() {
    const power = 10 ** Math.floor(Math.log10(110 / camera.scale));
    const metres = [5, 2, 1].map((step) => step * power).find((m) => m * camera.scale <= 110);
    const [x, y] = [canvas.clientWidth - 16 - metres * camera.scale, canvas.clientHeight - 10];
    Object.assign(context, { fillStyle: "#222", font: "12px sans-serif" });
    context.fillRect(x, y, metres * camera.scale, 2);
    context.fillText(`${metres / 1000} km`, x, y - 9);
  }

  function drawLegend() {
    const [, title, breaks, colours] = findLayerStyle(state.layer);
    const createEntry = (text, colour) => createTextElement("span", text, { style: `border-color: ${colour}` });
    $("caption").textContent = state.prefix + title + (state.layer === EVIDENCE_LAYER ? "" : `, ${state.year}`);
    $("key").replaceChildren(...colours.map((colour, index) => {
      const [low, high] = [breaks[index - 1], breaks[index]];
      return createEntry(index === 0 ? `to ${high}` : high === undefined ? `over ${low}` : `${low} to ${high}`, colour);
    }));
    $("zone-key").replaceChildren(...state.zones.map(([name, colour]) => createEntry(name, colour)));
    if (isHatchingShown()) $("zone-key").append(createTextElement("span", "Striped: a guess, with no surveys near", { className: "guess" }));
  }

  function draw() {
    if (!state || !canvas.clientWidth) return;
    const corner = map.containerPointToLatLng([0, 0]);
    Object.assign(camera, { x: corner.lng, y: -corner.lat, scale: 2 ** map.getZoom() });
    const [pixelRatio, zoom] = [Math.max(window.devicePixelRatio, 2), camera.scale / camera.fitScale];
    canvas.width = canvas.clientWidth * pixelRatio;
    canvas.height = canvas.clientHeight * pixelRatio;
    context.scale(pixelRatio, pixelRatio);
    context.fillStyle = "#f7fbfd";
    context.fillRect(0, 0, canvas.clientWidth, canvas.clientHeight);
    // Zones that are only reported on may be drawn far inland, where they would be clutter.
    const drawZones = (areReported) => state.zones.forEach(([title, colour, lines]) => (title === "Zones") === areReported && drawLines(lines, colour, areReported ? 0.7 : 1.1));
    drawZones(true);
    drawLines(basemap.land, "#b5b0a5", 0.6, [], "#e4e1da");
    drawLines(basemap.areaEdges, "#666", 1, [5, 4]);
    groupIntoBins(state.view);
    const occupiedBoxes = drawReef();
    if (zoom > 6) drawLines(basemap.land, "#6d685e", 0.8);
    drawZones(false);
    drawLabels(basemap.places, "12px sans-serif", "#222", occupiedBoxes, true);
    drawLabels(basemap.areas, "italic bold 13px sans-serif", "#555", occupiedBoxes, false);
    if (zoom > 3) drawLabels(state.reserveNames, "12px sans-serif", "#0033cc", occupiedBoxes, true);
    drawScaleBar();
    // At full extent, a touch drag scrolls the page instead of panning the map.
    if (allowsPageScroll) map.dragging[zoom > 1.01 ? "enable" : "disable"]();
    $("tip").hidden = true;
  }

  function fitView(keepsView = false) {
    if (!canvas.clientWidth) return;
    const isFullExtent = !keepsView || map.getZoom() <= map.getMinZoom() + 0.01;
    // A line of text can resize the frame at any moment, which must not undo a pan.
    const centre = keepsView ? map.getCenter() : [-(north + south) / 2, (west + east) / 2];
    camera.fitScale = Math.min(canvas.clientWidth / (east - west), canvas.clientHeight / (south - north));
    const minZoom = Math.log2(camera.fitScale);
    Object.assign(map.options, { minZoom, maxZoom: Math.max(minZoom + 1, Math.log2(160 / state.view.side)) });
    map.invalidateSize({ animate: false });
    if (isFullExtent) map.setView(centre, minZoom, { animate: false });
    draw();
  }

  // Return the reef bin nearest to a screen point, or null if none is within `maxDistancePx`.
  function findNearestBin({ x, y }, maxDistancePx = Infinity) {
    const half = (bins.side * camera.scale) / 2;
    let [nearest, minDistance] = [null, maxDistancePx + half];
    for (const bin of bins.byKey.values()) {
      const [left, top] = toScreen(bin.col * bins.side, bin.row * bins.side);
      const distance = Math.max(Math.abs(left + half - x), Math.abs(top + half - y));
      if (distance <= minDistance) [nearest, minDistance] = [{ ...bin, side: bins.side, at: [left + half, top + half] }, distance];
    }
    return nearest;
  }

  // Zoom around the reef nearest to the centre, since the centre itself may be land or sea.
  function zoomOnReef(zoomDelta) {
    if (map.getZoom() + zoomDelta <= map.getMinZoom() + 0.01) return fitView();
    map.setZoomAround(L.point(findNearestBin(map.getSize().divideBy(2)).at), Math.min(map.getZoom() + zoomDelta, map.getMaxZoom()));
  }

  function showTooltip({ containerPoint }) {
    const [bin, tooltip, { x, y }] = [state && !state.isBlank && findNearestBin(containerPoint, 5), $("tip"), containerPoint];
    tooltip.hidden = !bin;
    if (!bin) return;
    const reefHa = bin.cellIndices.reduce((sum, index) => sum + state.view.reefHa[index], 0);
    const lines = getLayers(state.view).map(([name, title]) => {
      const value = computeMean(name, bin.cellIndices);
      return `${title.split(",")[0]}: ${Number.isNaN(value) ? "none" : formatValue(Number(value.toFixed(3)))}`;
    });
    tooltip.textContent = [`${formatValue(Math.max(reefHa, 0.001))} ha of reef, ${state.year}`, ...lines].join("\n");
    tooltip.style.left = `${Math.max(0, Math.min(x + 12, canvas.clientWidth - tooltip.offsetWidth))}px`;
    tooltip.style.top = `${y > tooltip.offsetHeight + 12 ? y - tooltip.offsetHeight - 12 : y + 16}px`;
  }

  // `nextState` holds the view, layer, year, yearIndex, zones and an optional caption prefix.
  // If `isBlank` is set, the reef is drawn without values.
  function show(nextState) {
    const isFirst = !state;
    state = { yearIndex: 0, prefix: "", ...nextState };
    drawLegend();
    if (!isFirst) return draw();
    fitView();
    new ResizeObserver(() => fitView(true)).observe($("frame"));
  }

  map.setView([0, 0], 0);
  map.on("move zoom", draw).on("mousemove click", showTooltip).on("mouseout", () => ($("tip").hidden = true));
  $("frame").addEventListener("wheel", (event) => {
    if (allowsPageScroll && event.deltaY > 0 && camera.scale <= 1.01 * camera.fitScale) event.stopPropagation();
  }, { capture: true, passive: true });
  $("zoom-in").onclick = () => zoomOnReef(1);
  $("zoom-out").onclick = () => zoomOnReef(-1);
  $("zoom-reset").onclick = () => fitView();
  return { map, show, getLayers, findNearestBin };
}
