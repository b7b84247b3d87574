// Sorting by a click on a heading, and searching, for each table of pairs.
for (const section of document.querySelectorAll(".pairs")) {
  const body = section.querySelector("tbody");
  const rows = [...body.rows];
  const headings = [...section.querySelectorAll("th")];

  headings.forEach((heading, column) => {
    heading.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      headings.forEach((other) => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      rows.sort((first, second) => {
        const [a, b] = [first.cells[column], second.cells[column]];
        if (!("key" in a.dataset)) return sign * a.textContent.localeCompare(b.textContent, "en", { numeric: true });
        const [x, y] = [a, b].map((cell) => Number(cell.dataset.key.replace("inf", "Infinity")));
        return isNaN(x) - isNaN(y) || sign * (x - y) || 0; // a blank goes last either way
      });
      body.append(...rows);
    });
  });

  section.querySelector("input").addEventListener("input", (event) => {
    const words = event.target.value.toLowerCase().split(/\s+/);
    for (const row of rows) {
      const text = [...row.cells].filter((cell) => !("key" in cell.dataset)).map((cell) => cell.textContent);
      row.hidden = !words.every((word) => text.join(" ").toLowerCase().includes(word));
    }
    section.querySelector("output").textContent = `${rows.filter((row) => !row.hidden).length} shown`;
  });
}
