// A report's controls: which option, layer and year its map shows.
const data = JSON.parse($("data").textContent);
const viewer = createViewer(data, true);
const getCurrentView = () => data.views[$("view").selectedIndex];

function showMap() {
  const [view, yearIndex] = [getCurrentView(), Number($("year").value)];
  const prefix = data.views.length > 1 ? `${view.name}: ` : "";
  $("year-shown").textContent = data.years[yearIndex];
  viewer.show({ ...view, view, layer: $("layer").value, year: data.years[yearIndex], yearIndex, prefix });
}

function selectView() {
  const previousLayer = $("layer").value;
  $("layer").replaceChildren(...viewer.getLayers(getCurrentView()).map(([name, title]) => new Option(title, name)));
  if (previousLayer in getCurrentView().layers) $("layer").value = previousLayer;
  const figures = [...document.querySelectorAll("figure[data-view]")];
  const cards = [...document.querySelectorAll(".card")];
  const card = cards.find(({ dataset }) => [dataset.option, dataset.difference].includes(getCurrentView().name));
  const name = card?.dataset.option ?? getCurrentView().name;
  for (const other of cards) other.hidden = other !== card;
  for (const button of document.querySelectorAll("[data-show]")) {
    button.setAttribute("aria-pressed", [getCurrentView().name, ...(button.closest(".card") ? [] : [name])].includes(button.dataset.show));
  }
  const visibleFigure = figures.find((figure) => figure.dataset.view === name) ?? figures[0];
  for (const figure of figures) figure.hidden = figure !== visibleFigure;
  showMap();
}

$("layer").oninput = $("year").oninput = showMap;
$("view").oninput = selectView;
for (const button of document.querySelectorAll("[data-show]")) {
  button.addEventListener("click", () => {
    $("view").selectedIndex = data.views.findIndex((view) => view.name === button.dataset.show);
    selectView();
  });
}
window.addEventListener("beforeprint", () => {
  document.querySelector("details").open = true;
});

data.views.forEach(decodeView);
$("view").replaceChildren(...data.views.map((view) => new Option(view.name)));
$("view").selectedIndex = Math.max(0, data.views.findIndex((view) => Object.keys(view.layers).some((name) => name.startsWith("cull_priority"))));
$("year").max = $("year").value = data.years.length - 1;
selectView();
