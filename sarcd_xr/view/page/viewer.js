// The view of the scene, and the controls that move it.
(async () => {
  const CLOSEST = 48, MOST_PINS = 10, FLIGHT_MS = 450;
  const element = (id) => document.getElementById(id);
  const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
  const holds = ([left, top, width, height], [x, y], margin = 0) =>
    Math.abs(x - left - width / 2) <= width / 2 + margin && Math.abs(y - top - height / 2) <= height / 2 + margin;
  const data = JSON.parse(element("data").textContent);
  const { regions } = data;
  const scene = element("scene"), slider = element("slider");
  const rows = [...document.querySelectorAll("#regions tbody tr")];
  const tags = [element("show-before"), element("show-after")];
  const titles = tags.map((tag) => tag.textContent);

  const loading = [];
  for (const urls of [data.images, ...regions.flatMap((region) => [region.images, region.own])]) {
    for (const name in urls) loading.push((urls[name] = Object.assign(new Image(), { src: urls[name] })));
  }
  for (const date of data.series) loading.push((date.image = Object.assign(new Image(), { src: date.image })));
  // The page shows these three without scripts. With them, canvases take their places.
  const stills = { before: element("before"), after: element("after"), change: element("change") };
  const ready = (image) => image.complete || new Promise((done) => (image.onload = image.onerror = done));
  await Promise.all([...loading, ...Object.values(stills)].map(ready));
  const canvases = {};
  for (const [id, image] of Object.entries(stills)) {
    canvases[id] = Object.assign(document.createElement("canvas"), { id, role: "img", ariaLabel: image.alt });
    image.replaceWith(canvases[id]);
  }
  const paint = createPainter({ ...data, images: stills }, canvases);

  let size, widest, view, chosen, date, flight, pending;
  const dateButtons = [...document.querySelectorAll("#dates button")];
  const whole = () => ({ x: data.width / 2, y: data.height / 2, scale: widest });
  const closest = () => Math.max(CLOSEST, 4 * widest);
  const isWhole = () => view.scale <= widest * 1.001;
  const onScreen = (x, y) => [size[0] / 2 + (x - view.x) * view.scale, size[1] / 2 + (y - view.y) * view.scale];

  function bounded({ x, y, scale }) {
    scale = clamp(scale, widest, closest());
    const within = (at, extent, side) => {
      // The closer the view, the nearer to its centre the scene's edge may come.
      const half = (Math.min(side / scale, extent) / 2) * (widest / scale) ** 2;
      return clamp(at, half, extent - half);
    };
    return { x: within(x, data.width, size[0]), y: within(y, data.height, size[1]), scale };
  }

  function show(next) {
    cancelAnimationFrame(flight);
    view = bounded(next);
    pending ||= requestAnimationFrame(draw);
  }

  function flyTo(target) {
    const from = view, to = bounded(target), start = performance.now();
    const duration = matchMedia("(prefers-reduced-motion: reduce)").matches ? 1 : FLIGHT_MS;
    const step = () => {
      const time = Math.min((performance.now() - start) / duration, 1), t = time * time * (3 - 2 * time);
      const mix = (a, b) => a + (b - a) * t;
      show({ x: mix(from.x, to.x), y: mix(from.y, to.y), scale: 1 / mix(1 / from.scale, 1 / to.scale) });
      if (time < 1) flight = requestAnimationFrame(step);
    };
    step();
  }

  // What lies `offset` screen pixels from the centre stays where it is.
  function zoom(factor, [dx, dy] = [0, 0]) {
    const scale = clamp(view.scale * factor, widest, closest()), shift = 1 / view.scale - 1 / scale;
    show({ x: view.x + dx * shift, y: view.y + dy * shift, scale });
    leave();
  }

  function pan(dx, dy) {
    show({ ...view, x: view.x + dx / view.scale, y: view.y + dy / view.scale });
    leave();
  }

  // A region's dates hold only while it is in view, and its own images are in the middle.
  function leave() {
    const frame = [view.x - size[0] / view.scale / 2, view.y - size[1] / view.scale / 2, size[0] / view.scale, size[1] / view.scale];
    const stays = chosen?.own.before ? holds(frame, chosen.centre) && holds(chosen.box, [view.x, view.y]) : chosen && holds(chosen.bounds, [view.x, view.y], Math.min(frame[2], frame[3]) / 2);
    if (chosen && !stays) mark();
  }

  const probe = document.createElement("canvas").getContext("2d", { willReadFrequently: true });
  function point([dx, dy]) {
    const at = [view.x + dx / view.scale, view.y + dy / view.scale];
    if (!holds([0, 0, data.width, data.height], at)) return;
    const patch = regions.find(({ images, box }) => images.facts && holds(box, at, -0.01));
    const { images, box } = patch ?? data, cell = patch ? 1 : data.factor;
    probe.drawImage(images.facts, ...at.map((place, n) => Math.floor((place - box[n]) / cell)), 1, 1, 0, 0, 1, 1);
    const [red, green, blue] = probe.getImageData(0, 0, 1, 1).data, db = (blue - 128) / 2;
    const facts = [data.classes[(red >> 4) - 1] ?? "no data", data.days[(red & 15) * 256 + green - 1], blue && `${db > 0 ? "+" : ""}${db} dB`];
    element("pointed").textContent = `Here: ${facts.filter(Boolean).join(", ")}`;
  }

  // Marks a region or a date, or neither, and names what is then shown.
  function mark(region, day) {
    [chosen, date] = [region, day];
    rows.forEach((row, n) => row.setAttribute("aria-current", regions[n] === region));
    dateButtons.forEach((button, n) => button.setAttribute("aria-pressed", data.series[n] === day));
    tags.forEach((tag, n) => (tag.textContent = region?.own.before ? `${["before", "after"][n]}: ${region.days[n]}` : titles[n]));
    if (day) tags[1].textContent = day.day;
    const row = rows[regions.indexOf(region)], heads = document.querySelectorAll("#regions th");
    const cells = [...(row?.cells ?? [])].map((cell, n) => `${n ? `${heads[n].textContent}:` : "Region"} ${cell.textContent}`);
    element("facts").textContent = cells.join(" · ");
    const list = row?.closest(".scroll");
    if (list) list.scrollTop = row.offsetTop - list.clientHeight / 2;
    pending ||= requestAnimationFrame(draw);
  }

  // Flies to a region, or with none to the whole scene.
  function choose(region) {
    mark(region);
    if (!region) return flyTo(whole());
    const [left, top, width, height] = region.bounds;
    const scale = Math.min(size[0] / (1.3 * width + 32), size[1] / (1.3 * height + 32));
    flyTo({ x: left + width / 2, y: top + height / 2, scale });
  }

  const next = (step) => choose(regions.at(chosen ? (regions.indexOf(chosen) + step) % regions.length : Math.min(step, 0)));

  // Numbers the largest regions in view, but for those whose pins would overlap or hide the chosen.
  function placePins() {
    const placed = [], corner = scene.getBoundingClientRect();
    const controls = [...tags, element("grip")].map((control) => {
      const { left, top, width, height } = control.getBoundingClientRect();
      return [left - corner.left, top - corner.top, width, height];
    });
    for (const region of new Set(chosen ? [chosen, ...regions] : regions)) {
      const [, top, width, height] = region.bounds;
      const large = Math.max(width, height) * view.scale > 50 && region !== chosen;
      let [x, y] = onScreen(region.centre[0], large ? region.centre[1] : top);
      const inView = x >= 0 && x <= size[0] && y >= 0 && y <= size[1];
      [x, y] = [clamp(x, 16, size[0] - 16), Math.max(y - 7, 20)];
      const crowded = placed.length >= MOST_PINS || placed.some(([a, b]) => Math.abs(a - x) < 36 && Math.abs(b - y) < 20);
      const covered = controls.some((box) => holds(box, [x, y - 8], 10));
      const hides = chosen && region !== chosen && holds(chosen.bounds, region.centre, 24 / view.scale);
      region.pin.hidden = Boolean(!inView || crowded || covered || hides);
      region.pin.classList.toggle("other", Boolean(chosen) && region !== chosen);
      if (region.pin.hidden) continue;
      placed.push([x, y]);
      Object.assign(region.pin.style, { left: `${(100 * x) / size[0]}%`, top: `${(100 * y) / size[1]}%` });
    }
  }

  function draw() {
    pending = 0;
    const near = view.scale * data.factor > 2 && !isWhole();
    const patches = near ? regions.filter((region) => region.images.before) : [];
    const outlined = chosen ? view.scale >= 1 : view.scale >= Math.max(2.5, 1.9 * widest);
    paint(view, size, { chosen, date, patches, outlined });
    placePins();
    const sharp = data.factor === 1 || patches.some(({ box }) => holds(box, [view.x, view.y]));
    const detail = sharp ? "full resolution" : `averaged ${data.factor} × ${data.factor}`;
    const which = chosen ? `region ${regions.indexOf(chosen) + 1}, ` : "";
    element("status").textContent = `${which}zoom ${+(view.scale / widest).toPrecision(2)}×, ${detail}`;
    Object.assign(scene.dataset, view);
  }

  function split(percent) {
    slider.value = percent = clamp(percent, 0, 100);
    scene.style.setProperty("--split", `${percent}%`);
    tags.forEach((tag, n) => (tag.hidden = percent === 100 * n));
    placePins();
  }

  function offsetOf(event) {
    const { left, top, width, height } = scene.getBoundingClientRect();
    return [event.clientX - left - width / 2, event.clientY - top - height / 2];
  }

  const pointers = new Map();
  let swiping = false;
  scene.onpointerdown = (event) => {
    if (event.button || event.target.closest("button")) return;
    scene.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, offsetOf(event));
    point(offsetOf(event));
    swiping = event.target === element("grip");
  };
  scene.onpointermove = (event) => {
    const from = pointers.get(event.pointerId), to = offsetOf(event);
    if (!from) return point(to);
    pointers.set(event.pointerId, to);
    if (swiping) return split(50 + (100 * to[0]) / size[0]);
    pan((from[0] - to[0]) / pointers.size, (from[1] - to[1]) / pointers.size);
    if (pointers.size !== 2) return;
    const other = [...pointers.values()].find((at) => at !== to);
    const apart = (at) => Math.hypot(at[0] - other[0], at[1] - other[1]) || 1;
    zoom(apart(to) / apart(from), [(to[0] + other[0]) / 2, (to[1] + other[1]) / 2]);
  };
  scene.onpointerup = scene.onpointercancel = (event) => pointers.delete(event.pointerId);
  scene.ondblclick = (event) => swiping || event.target.closest("button") || zoom(event.shiftKey ? 0.5 : 2, offsetOf(event));
  scene.addEventListener("wheel", (event) => {
    // The wheel alone scrolls the page.
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    // A pinch on a touchpad arrives as small turns of the wheel with Ctrl.
    const turn = event.deltaY * (event.deltaMode ? 33 : 1) * 3;
    zoom(2 ** (-clamp(turn, -200, 200) / 200), offsetOf(event));
  }, { passive: false });

  const keys = {
    "+": () => zoom(2), "=": () => zoom(2), "-": () => zoom(0.5),
    0: () => choose(), Escape: () => choose(), n: () => next(1), p: () => next(-1),
    ArrowLeft: () => pan(-80, 0), ArrowRight: () => pan(80, 0),
    ArrowUp: () => pan(0, -80), ArrowDown: () => pan(0, 80),
  };
  document.onkeydown = (event) => {
    // Elsewhere the arrows scroll the page, or move the slider.
    const taken = event.key.startsWith("Arrow") && (event.target === slider || !element("viewer").contains(event.target));
    if (taken || event.ctrlKey || event.metaKey || event.altKey || !keys[event.key]) return;
    event.preventDefault();
    keys[event.key]();
  };
  for (const button of document.querySelectorAll("[data-key]")) button.onclick = keys[button.dataset.key];
  slider.oninput = () => split(slider.value);
  tags.forEach((tag, n) => (tag.onclick = () => split(n ? 0 : 100)));
  dateButtons.forEach((button, n) => (button.onclick = () => {
    mark(undefined, date === data.series[n] ? undefined : data.series[n]);
    split(date ? 0 : 50);
  }));
  const toggled = () => (element("overlay").hidden = !element("toggle").checked);
  element("toggle").onchange = toggled;

  regions.forEach((region, n) => {
    const visit = () => {
      choose(region);
      scene.focus({ preventScroll: true });
      element("viewer").scrollIntoView({ block: "nearest" });
    };
    region.pin = Object.assign(document.createElement("button"), { className: "pin", textContent: n + 1, tabIndex: -1, onclick: visit });
    element("overlay").append(region.pin);
    // Someone who selects a row's text wants to copy it.
    rows[n].onclick = () => (getSelection().containsNode(rows[n], true) && String(getSelection())) || visit();
    rows[n].onkeydown = (event) => void (event.key === "Enter" && visit());
  });

  function resized() {
    const { width, height } = scene.getBoundingClientRect(), wasWhole = !view || isWhole();
    size = [width || 1, height || 1];
    scene.style.setProperty("--shape", size.join(" / "));
    widest = Math.min(size[0] / data.width, size[1] / data.height);
    show(wasWhole ? whole() : view);
  }
  resized();
  new ResizeObserver(resized).observe(scene);
  // A reload may restore the controls' states.
  split(slider.value);
  toggled();
})();
