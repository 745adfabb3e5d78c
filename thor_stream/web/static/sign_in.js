// The page that was asked for keeps its address, and is loaded once the token is right.
"use strict";

document.getElementById("sign-in").onsubmit = async (event) => {
  event.preventDefault();
  const answer = await fetch("/sign-in", { method: "POST", body: document.getElementById("token").value.trim() });
  if (answer.ok) location.reload();
  else document.getElementById("refused").textContent = (await answer.json()).detail;
};
