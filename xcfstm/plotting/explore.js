// Adds a legend, a time slider and points to a Leaflet map. Users' text is only ever set as textContent.
function (map, overlay, label, colors, ticks, names, images, title, fading, points, pointsOfStep) {
  function add(parent, tag, style, text) {
    const element = parent.appendChild(document.createElement(tag));
    element.style.cssText = style;
    element.textContent = text || "";
    return element;
  }

  const box = L.DomUtil.create("div", "leaflet-bar xcfstm-legend");
  box.style.cssText = "background: white; color: #222; padding: 10px 12px; width: 200px;" +
    "box-sizing: border-box; font: 13px/1.3 sans-serif";
  L.DomEvent.disableClickPropagation(box);
  L.DomEvent.disableScrollPropagation(box);

  const bold = "font-weight: bold; overflow-wrap: anywhere;";
  if (title) add(box, "div", bold + "font-size: 15px; margin-bottom: 6px", title);
  add(box, "div", title ? "overflow-wrap: anywhere" : bold, label);
  const key = add(box, "div", "display: flex; height: 170px; margin: 12px 0");
  const bar = add(key, "div", "width: 16px");
  bar.style.background = `linear-gradient(to top, ${colors.join(", ")})`;
  bar.style.opacity = overlay.options.opacity;
  const scale = add(key, "div", "position: relative");
  for (const [share, text] of ticks) {
    const tick = add(scale, "div", "position: absolute; line-height: 0; white-space: nowrap");
    tick.style.bottom = `${100 * share}%`;
    add(tick, "div", "position: absolute; width: 5px; border-top: 1px solid");
    add(tick, "div", "padding-left: 9px", text);
  }

  if (fading) {
    const row = add(box, "div", "display: flex; gap: 9px; margin-bottom: 10px; font-size: 12px");
    add(row, "div", "flex: 0 0 16px; height: 16px; background: " +
      "repeating-linear-gradient(135deg, #8c8c8c 0 1px, white 1px 4px)");
    add(row, "div", "", fading);
  }

  // One canvas draws thousands of points much faster than an element for each.
  const style = { renderer: L.canvas({ pane: "markerPane" }), interactive: false, color: "white", weight: 0.6,
    fillColor: "black", fillOpacity: 1, radius: points.length > 2000 ? 1.8 : 3 };
  const markers = L.layerGroup().addTo(map);
  let shownPoints = null;
  function showPoints(positions) {
    if (positions === shownPoints) return;
    shownPoints = positions;
    markers.clearLayers();
    for (const position of positions) L.circleMarker(points[position], style).addTo(markers);
  }

  const heading = add(box, "div", "display: flex; align-items: center; gap: 4px");
  const name = add(heading, "output", "flex: 1; font-weight: bold; font-size: 14px");
  const slider = document.createElement("input");
  function show(step) {
    slider.value = step;
    slider.setAttribute("aria-valuetext", names[step]);
    name.textContent = names[step];
    overlay.setUrl(images[step]);
    showPoints(pointsOfStep[step % pointsOfStep.length]);
  }

  if (images.length > 1) {
    Object.assign(slider, { type: "range", min: 0, max: images.length - 1 });
    slider.style.cssText = "width: 100%; margin: 8px 0 0";
    slider.setAttribute("aria-label", "Time step");
    slider.addEventListener("input", () => show(Number(slider.value)));
    box.appendChild(slider);
    for (const [text, meaning, move] of [["\u2039", "Earlier", -1], ["\u203a", "Later", 1]]) {
      const button = add(heading, "button", "width: 26px; padding: 0; cursor: pointer;" +
        "font: 18px/1.2 sans-serif; border: 1px solid #bbb; border-radius: 3px", text);
      button.title = meaning;
      button.setAttribute("aria-label", meaning);
      button.addEventListener("click", () =>
        show((Number(slider.value) + move + images.length) % images.length));
    }
  }
  show(0);

  const control = L.control({ position: "topright" });
  control.onAdd = () => box;
  control.addTo(map);
}
