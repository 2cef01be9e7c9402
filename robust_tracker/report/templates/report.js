function draw(isPaper) {
  document.body.classList.toggle("paper", isPaper);
  // On a phone, a swipe over a chart has to scroll the page.
  const isTouch = matchMedia("(pointer: coarse)").matches;
  for (const element of document.querySelectorAll(".chart")) {
    const { data, layout } = JSON.parse(element.nextElementSibling.textContent);
    Plotly.purge(element);
    layout.modebar = { orientation: "h" };
    if (isTouch) layout.dragmode = false;
    if (isPaper) layout.width = element.clientWidth;
    element.style.height = `${layout.height}px`;
    Plotly.newPlot(element, data, layout, {
      responsive: !isPaper,
      displaylogo: false,
      displayModeBar: isTouch ? false : "hover",
      // Named one by one, so that none sends the chart anywhere.
      modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
    });
    // With this, a chart shrinks to the paper even where no event announces the printing.
    element.on("plotly_afterplot", () => scalable(element));
    scalable(element);
  }
}

function scalable(element) {
  for (const svg of element.querySelectorAll(".main-svg")) {
    svg.setAttribute("viewBox", `0 0 ${svg.getAttribute("width")} ${svg.getAttribute("height")}`);
  }
}

draw(false);
// Plotly follows a new width only after a pause, and printing does not wait for it.
addEventListener("beforeprint", () => draw(true));
addEventListener("afterprint", () => draw(false));
