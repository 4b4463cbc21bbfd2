// Adds a legend and a time slider to a Leaflet map. Users' text is only ever set as textContent.
function (map, overlay, title, colors, ticks, names, images) {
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

  add(box, "div", "font-weight: bold; overflow-wrap: anywhere", title);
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

  const heading = add(box, "div", "display: flex; align-items: center; gap: 4px");
  const name = add(heading, "output", "flex: 1; font-weight: bold; font-size: 14px");
  const slider = document.createElement("input");
  function show(step) {
    slider.value = step;
    slider.setAttribute("aria-valuetext", names[step]);
    name.textContent = names[step];
    overlay.setUrl(images[step]);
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
