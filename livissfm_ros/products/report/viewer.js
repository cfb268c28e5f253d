// The 3D view. Points are drawn into a depth buffer by hand, so it also works where WebGL is off.
"use strict";
const byId = (id) => document.getElementById(id);
const bytes = (text) => {
  const decoded = atob(text), out = new Uint8Array(decoded.length);
  for (let i = 0; i < out.length; i++) out[i] = decoded.charCodeAt(i);
  return out;
};
const data = JSON.parse(byId("cloud").textContent);
const xyz = new Uint16Array(bytes(data.xyz).buffer), rgb = bytes(data.rgb), count = xyz.length / 3;
const canvas = byId("view"), context = canvas.getContext("2d");
const pack = (r, g, b) => (255 << 24 | b << 16 | g << 8 | r) >>> 0;
const BACKGROUND = pack(18, 22, 32), RAMP = [[59, 76, 192], [33, 170, 200], [120, 210, 90], [250, 220, 60], [235, 90, 50]];
const extent = data.high.map((high, axis) => Math.max(high - data.low[axis], 1));
// About the distance between the sample's points, were they spread over the ground.
const spacing = Math.sqrt(extent[0] * extent[1] / Math.max(count, 1));
const colours = new Uint32Array(count);
let view, image, depths, pending = false;

function recolour() {
  const byHeight = byId("mode").value === "z";
  for (let i = 0; i < count; i++) {
    if (!byHeight) {
      colours[i] = pack(rgb[3 * i], rgb[3 * i + 1], rgb[3 * i + 2]);
      continue;
    }
    const place = 4 * Math.min(Math.max((xyz[3 * i + 2] * data.step - data.low[2]) / extent[2], 0), 0.999);
    const low = RAMP[place | 0], high = RAMP[(place | 0) + 1], mix = (k) => low[k] + (high[k] - low[k]) * (place % 1);
    colours[i] = pack(mix(0), mix(1), mix(2));
  }
}

function reset() {
  const target = data.low.map((low, axis) => low + extent[axis] * (axis === 2 ? 0.2 : 0.5));
  const distance = 0.8 * Math.max(...extent) + 0.45 * Math.hypot(Math.min(extent[0], extent[1]), extent[2]);
  view = { yaw: extent[0] >= extent[1] ? 1.25 : 0.3, pitch: 0.8, distance, target };
  Object.assign(byId("cut"), { min: data.low[2], max: data.top + 0.01, value: data.cut ?? data.top + 0.01 });
}

// The view's right, down and forward, in the map.
function axes() {
  const cy = Math.cos(view.yaw), sy = Math.sin(view.yaw), cp = Math.cos(view.pitch), sp = Math.sin(view.pitch);
  return [[sy, -cy, 0], [-cy * sp, -sy * sp, -cp], [cy * cp, sy * cp, -sp]];
}

function draw() {
  pending = false;
  const width = Math.max(canvas.clientWidth, 16), height = Math.max(canvas.clientHeight, 9), focal = 1.2 * height;
  if (!image || image.width !== width || image.height !== height) {
    Object.assign(canvas, { width, height });
    image = context.createImageData(width, height);
    depths = new Float32Array(width * height);
  }
  const pixels = new Uint32Array(image.data.buffer).fill(BACKGROUND), depth = depths.fill(Infinity);
  const [[rx, ry], [dx, dy, dz], [fx, fy, fz]] = axes(), step = data.step, near = 0.01 * view.distance;
  const [ex, ey, ez] = [fx, fy, fz].map((forward, axis) => view.target[axis] - forward * view.distance);
  const cut = byId("cut").valueAsNumber / step, reach = 2.4 * byId("size").valueAsNumber * spacing * focal;
  for (let i = 0; i < count; i++) {
    if (xyz[3 * i + 2] > cut) continue;
    const x = xyz[3 * i] * step - ex, y = xyz[3 * i + 1] * step - ey, z = xyz[3 * i + 2] * step - ez;
    const along = fx * x + fy * y + fz * z;
    if (along < near) continue;
    const size = Math.min(Math.max(Math.round(reach / along), 1), 5);
    const u = Math.floor((rx * x + ry * y) * focal / along + (width - size) / 2);
    const v = Math.floor((dx * x + dy * y + dz * z) * focal / along + (height - size) / 2);
    if (u < 0 || v < 0 || u + size > width || v + size > height) continue;
    for (let row = v * width + u, b = 0; b < size; b++, row += width) {
      for (let pixel = row; pixel < row + size; pixel++) {
        if (along < depth[pixel]) { depth[pixel] = along; pixels[pixel] = colours[i]; }
      }
    }
  }
  context.putImageData(image, 0, 0);

  Object.assign(context, { strokeStyle: "#ff4fd0", lineWidth: 2, lineJoin: "round" });
  for (const path of data.paths) {
    context.beginPath();
    for (const point of path) {
      const x = point[0] - ex, y = point[1] - ey, z = point[2] - ez, along = fx * x + fy * y + fz * z;
      if (along < near) { context.stroke(); context.beginPath(); continue; }
      context.lineTo((rx * x + ry * y) * focal / along + width / 2, (dx * x + dy * y + dz * z) * focal / along + height / 2);
    }
    context.stroke();
  }
}

function redraw() {
  if (!pending) requestAnimationFrame(draw);
  pending = true;
}

function turn(across, down) {
  view.yaw -= 0.006 * across;
  view.pitch = Math.min(Math.max(view.pitch + 0.006 * down, -1.57), 1.57);
}

function move(across, down) {
  const [right, below] = axes(), scale = view.distance / (1.2 * canvas.height);
  view.target = view.target.map((value, axis) => value - scale * (across * right[axis] + down * below[axis]));
}

function zoom(factor) {
  view.distance = Math.min(Math.max(view.distance * factor, 0.2), 20 * Math.max(...extent));
}

const pointers = new Map();
canvas.addEventListener("pointerdown", (event) => pointers.set(event.pointerId, event));
for (const name of ["pointerup", "pointercancel"]) addEventListener(name, (event) => pointers.delete(event.pointerId));
addEventListener("pointermove", (event) => {
  const last = pointers.get(event.pointerId);
  if (!last) return;
  const across = event.clientX - last.clientX, down = event.clientY - last.clientY;
  const other = [...pointers.values()].find((pointer) => pointer !== last);
  if (other) {
    const gap = (pointer) => Math.hypot(pointer.clientX - other.clientX, pointer.clientY - other.clientY) + 1;
    zoom(gap(last) / gap(event));
    move(across / 2, down / 2);
  } else {
    (event.shiftKey || event.buttons & 6 ? move : turn)(across, down);
  }
  pointers.set(event.pointerId, event);
  redraw();
});
canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  zoom(Math.exp(event.deltaY * (event.deltaMode ? 0.04 : 0.0012)));
  redraw();
}, { passive: false });
canvas.addEventListener("keydown", (event) => {
  const arrow = { ArrowLeft: [-20, 0], ArrowRight: [20, 0], ArrowUp: [0, -20], ArrowDown: [0, 20] }[event.key];
  const factor = { "+": 0.85, "-": 1.18 }[event.key];
  if (event.ctrlKey || event.metaKey || !(arrow || factor)) return;
  event.preventDefault();
  if (arrow) (event.shiftKey ? move : turn)(...arrow);
  else zoom(factor);
  redraw();
});
canvas.addEventListener("contextmenu", (event) => event.preventDefault());
byId("mode").addEventListener("input", () => { recolour(); redraw(); });
byId("reset").addEventListener("click", () => { reset(); redraw(); });
for (const id of ["cut", "size"]) byId(id).addEventListener("input", redraw);
addEventListener("resize", redraw);

byId("mode").value = data.colored ? "rgb" : "z";
reset();
recolour();
draw();
