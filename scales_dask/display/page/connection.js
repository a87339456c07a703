// Runs once in the browser. The server changes the tags of the model `pulse` every second.
// A cut network closes no socket, so silence counts as a loss too.
const SILENCE = 8000, PAUSE = 1000, PATIENCE = 4000  // milliseconds
let heard = Date.now(), closed = false

const notice = document.createElement("div")
notice.setAttribute("role", "alert")
notice.style.cssText = `position: fixed; inset: 0; z-index: 1000; background: #14171cb0; pointer-events: none;
  font: bold 17px Helvetica, Arial, sans-serif; text-align: center`
const words = notice.appendChild(document.createElement("div"))
words.style.cssText = "background: #a81f1f; color: white; padding: 14px"

const isLost = () => closed || Date.now() - heard > SILENCE
const pause = () => new Promise((done) => setTimeout(done, PAUSE))

function showState() {
  if (!isLost()) return notice.remove()
  const since = new Date(heard).toISOString().slice(11, 19)
  words.textContent = `No connection to the quicklook since ${since} UTC. This page is out of date. Trying again…`
  document.body.appendChild(notice)
}

async function serverAnswers() {
  const options = {method: "HEAD", cache: "no-store", signal: AbortSignal.timeout(PATIENCE)}
  return fetch("static/js/bokeh.min.js", options).then((answer) => answer.ok, () => false)
}

async function watch() {
  while (true) {
    await pause()
    showState()
    if (isLost() && await serverAnswers()) {
      await pause()  // a server that was only busy is heard again by now
      if (isLost()) return location.reload()
    }
  }
}

pulse.properties.tags.change.connect(() => { heard = Date.now(); showState() })
pulse.document.on_event("connection_lost", () => { closed = true; showState() })
watch()
