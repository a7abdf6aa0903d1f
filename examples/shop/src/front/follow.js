const events = new EventSource(`${location.pathname}/events`);
const show = (event) => (document.getElementById("status").innerHTML = event.data);
events.addEventListener("status", show);
events.addEventListener("final", (event) => {
  show(event);
  events.close();
});
