// Adds search, "select all" and a count to the picker. A choice stays ticked while a search hides it.
/* global document */
"use strict";
const byId = (id) => document.getElementById(id);
const plain = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
const rows = [...document.querySelectorAll(".choices label")].map((label) => ({
  label,
  box: label.querySelector("input"),
  text: plain(label.querySelector("span").textContent),
}));

function update() {
  const words = plain(byId("search").value).split(/\s+/);
  for (const row of rows) row.label.hidden = !words.every((word) => row.text.includes(word));
  const shown = rows.filter((row) => !row.label.hidden).length;
  const ticked = rows.filter((row) => row.box.checked).length;
  byId("nothing").hidden = shown > 0;
  byId("all").textContent = shown < rows.length ? "Select shown" : "Select all";
  byId("count").textContent = `${ticked} of ${rows.length} selected${shown < rows.length ? `, ${shown} shown` : ""}`;
}

function tick(some, checked) {
  for (const row of some) if (!row.box.disabled) row.box.checked = checked;
  update();
}

byId("all").addEventListener("click", () => tick(rows.filter((row) => !row.label.hidden), true));
byId("none").addEventListener("click", () => tick(rows, false));
document.addEventListener("input", update);
byId("tools").hidden = false;
update();
