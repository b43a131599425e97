// Decodes the payload on standard input with Eclipse Tahu, and prints it as JSON.
const codec = require("sparkplug-payload").get("spBv1.0");

// 64-bit integers are printed with all their digits, which a JavaScript number would lose.
function toJson(value) {
  if (value === null || typeof value !== "object") return JSON.stringify(value ?? null);
  if ("low" in value && "high" in value) return value.toString();
  if (Array.isArray(value) || value instanceof Uint8Array) return `[${Array.from(value, toJson)}]`;
  const members = Object.entries(value).filter(([, member]) => member !== undefined);
  return `{${members.map(([key, member]) => `${JSON.stringify(key)}:${toJson(member)}`)}}`;
}

console.log(toJson(codec.decodePayload(require("fs").readFileSync(0))));
