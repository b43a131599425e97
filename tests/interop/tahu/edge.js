// An edge node on Eclipse Tahu's client, steered by one JSON order a line on standard input.
// It reports what happens to it as one JSON object a line.
const readline = require("readline");
const { newClient } = require("sparkplug-client");

const [port, birthText] = process.argv.slice(2);
const birth = () => ({ timestamp: Date.now(), ...JSON.parse(birthText) });
const report = (event) => console.log("EVENT " + JSON.stringify(event));
const plain = (payload) =>
  payload.metrics.map(({ name, alias, type, value }) => ({
    name,
    alias: alias === undefined ? undefined : Number(alias),
    type,
    value: value !== null && typeof value === "object" ? value.toString() : value,
  }));

const client = newClient({
  serverUrl: `tcp://127.0.0.1:${port}`,
  groupId: "Hall",
  edgeNode: "Edge1",
  clientId: "tahu",
  username: "",
  password: "",
  version: "spBv1.0",
});

function announce() {
  const { timestamp, node, device } = birth();
  client.publishNodeBirth({ timestamp, metrics: node });
  client.publishDeviceBirth("Press", { timestamp, metrics: device });
  report({ event: "born" });
}

client.on("birth", announce);
client.on("ncmd", (payload) => {
  const isRebirth = payload.metrics.some((each) => each.name === "Node Control/Rebirth" && each.value);
  if (isRebirth) announce();
  else report({ event: "ncmd", metrics: plain(payload) });
});
client.on("dcmd", (device, payload) => report({ event: "dcmd", device, metrics: plain(payload) }));

readline
  .createInterface({ input: process.stdin })
  .on("line", (line) => {
    const { metrics, options, die } = JSON.parse(line);
    if (die) client.publishDeviceDeath("Press", { timestamp: Date.now() });
    else client.publishDeviceData("Press", { timestamp: Date.now(), metrics }, options);
  })
  .on("close", () => process.exit());
