// Draws the scene on three canvases. A view is {x, y, scale}: the scene's pixel at the centre,
// and screen pixels per scene pixel. A box is [left, top, width, height].
function createPainter(data, canvases) {
  const NO_DATA = "#f3ebd3";
  const [filled, inner] = [0, 1].map(() => document.createElement("canvas"));
  let place, ratio;

  function cleared(canvas, width, height) {
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    const context = canvas.getContext("2d");
    context.globalCompositeOperation = "source-over";
    context.globalAlpha = 1;
    context.clearRect(0, 0, width, height);
    return context;
  }

  // Draws only the cells on the canvas, since a whole image may be a million dots wide by now.
  function blit(context, image, [left, top], cell, smooth) {
    const [x, y, step] = place([left, top, cell, cell], false);
    const [x0, y0] = [x, y].map((at) => Math.max(0, Math.floor(-at / step)));
    const x1 = Math.min(image.naturalWidth, Math.ceil((context.canvas.width - x) / step));
    const y1 = Math.min(image.naturalHeight, Math.ceil((context.canvas.height - y) / step));
    if (x1 <= x0 || y1 <= y0) return;
    const target = place([left + x0 * cell, top + y0 * cell, (x1 - x0) * cell, (y1 - y0) * cell]);
    context.imageSmoothingEnabled = smooth && step < 1;
    context.imageSmoothingQuality = "medium";
    context.clearRect(...target);
    context.drawImage(image, x0, y0, x1 - x0, y1 - y0, ...target);
    if (!smooth && step < 1) keepSpecks(context, image, [x0, y0, x1 - x0, y1 - y0], target, step);
  }

  // A shrunken image skips cells. Shifted copies bring each of them back.
  function keepSpecks(context, image, source, [x, y, width, height], step) {
    const shifts = Math.min(Math.ceil(1 / step), 8);
    for (let n = 1; n < shifts * shifts; n++) {
      const [dx, dy] = [n % shifts, Math.floor(n / shifts)].map((shift) => (shift * (1 - step)) / (shifts - 1));
      context.drawImage(image, ...source, x - dx, y - dy, width, height);
    }
  }

  function layer(context, name, patches, chosen, date) {
    const scene = place([0, 0, data.width, data.height]);
    const smooth = name !== "change";
    context.save();
    context.beginPath();
    context.rect(...scene);
    context.clip();
    if (date) blit(context, date.image, date.box, date.cell, smooth);
    else blit(context, data.images[name], data.box, data.factor, smooth);
    for (const { images, box } of date ? [] : patches) blit(context, images[name], box, 1, smooth);
    if (chosen?.own[name]) {
      context.globalCompositeOperation = "source-atop";
      context.fillStyle = "#00000099";
      context.fillRect(...scene);
      context.globalCompositeOperation = "source-over";
      blit(context, chosen.own[name], chosen.box, 1, smooth);
    }
    if (smooth) {
      context.globalCompositeOperation = "destination-over";
      context.fillStyle = NO_DATA;
      context.fillRect(...scene);
    }
    context.restore();
  }

  // Leaves the edges and a faint tint, so that what changed can be seen.
  function hollow(context) {
    const core = cleared(inner, filled.width, filled.height);
    const edge = Math.round(1.5 * ratio);
    core.drawImage(filled, 0, 0);
    core.globalCompositeOperation = "destination-in";
    for (const dx of [-edge, edge]) for (const dy of [-edge, edge]) core.drawImage(filled, dx, dy);
    context.globalCompositeOperation = "destination-out";
    context.globalAlpha = 0.88;
    context.drawImage(inner, 0, 0);
    context.globalCompositeOperation = "source-over";
    context.globalAlpha = 1;
    // The canvas's own rim is no edge of a change.
    const { width, height } = filled;
    for (const x of [0, width - edge]) context.clearRect(x, 0, edge, height);
    for (const y of [0, height - edge]) context.clearRect(0, y, width, edge);
  }

  function frame(context, box) {
    const [x, y, width, height] = place(box);
    const gap = 6 * ratio;
    for (const [strokeStyle, line] of [["#000a", 4], ["#f0e442", 2]]) {
      Object.assign(context, { strokeStyle, lineWidth: line * ratio });
      context.strokeRect(x - gap, y - gap, width + 2 * gap, height + 2 * gap);
    }
  }

  return function paint(view, size, { chosen, date, outlined, patches }) {
    ratio = devicePixelRatio;
    const [width, height] = size.map((side) => Math.max(1, Math.round(side * ratio)));
    const scale = view.scale * ratio;
    place = ([left, top, across, down], whole = true) => {
      const round = whole ? Math.round : Number;
      const [x0, x1] = [left, left + across].map((x) => round(width / 2 + (x - view.x) * scale));
      const [y0, y1] = [top, top + down].map((y) => round(height / 2 + (y - view.y) * scale));
      return [x0, y0, x1 - x0, y1 - y0];
    };
    for (const name of ["before", "after"]) {
      layer(cleared(canvases[name], width, height), name, patches, chosen, name === "after" && date);
    }
    layer(cleared(filled, width, height), "change", patches);
    const overlay = cleared(canvases.change, width, height);
    overlay.globalAlpha = outlined ? 1 : 0.6;
    overlay.drawImage(filled, 0, 0);
    overlay.globalAlpha = 1;
    if (outlined) hollow(overlay);
    if (chosen) frame(overlay, chosen.bounds);
  };
}
