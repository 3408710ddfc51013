// Draws the OpenAPI description.
import { get } from "./api.js";
import { $, h } from "./dom.js";

const named = (schema) => schema.$ref.split("/").pop();

function typeOf(schema) {
  if (schema.$ref) return [h("a", { href: `#${named(schema)}` }, named(schema))];
  if (schema.anyOf) return schema.anyOf.flatMap((one, at) => [at ? " or " : "", ...typeOf(one)]);
  if (schema.prefixItems) return [`[${schema.prefixItems.map(({ type }) => type).join(", ")}]`];
  if (schema.type === "array") return ["list of ", ...typeOf(schema.items)];
  return [schema.enum ? schema.enum.join(" | ") : schema.type];
}

// Descriptions put names between backticks.
const prose = (text = "") => text.split("`").map((part, at) => (at % 2 ? h("code", {}, part) : part));

function table(fields) {
  const row = ({ name, schema, required }) => {
    const preset = "default" in schema ? `default ${JSON.stringify(schema.default)}` : "";
    return h("tr", {},
      h("th", { scope: "row" }, h("code", {}, name)),
      h("td", {}, typeOf(schema), h("small", {}, required ? "required" : preset)),
      h("td", {}, prose(schema.description)));
  };
  return fields.length ? h("table", {}, h("tbody", {}, fields.map(row))) : null;
}

function route(path, method, { description, parameters = [], requestBody, responses }) {
  const [status, { content = {} }] = Object.entries(responses)[0];
  const json = content["application/json"];
  return h("section", {},
    h("h2", {}, h("span", { class: "method" }, method.toUpperCase()), h("code", {}, path)),
    h("p", {}, prose(description)),
    table(parameters),
    requestBody && h("p", {}, "Takes ", typeOf(requestBody.content["application/json"].schema), "."),
    h("p", {}, "Gives ", json?.schema ? typeOf(json.schema) : Object.keys(content).join(", ") || `status ${status}`, "."));
}

function shape([name, { properties }]) {
  const fields = Object.entries(properties).map(([name, schema]) => ({ name, schema }));
  return h("section", { id: name }, h("h2", {}, name), table(fields));
}

try {
  const [{ paths, components }, { limits }] = await Promise.all([get("openapi.json"), get("api/info")]);
  const limit = ([name, most]) => h("tr", {}, h("th", {}, h("code", {}, name)), h("td", {}, most.toLocaleString("en")));
  $("routes").append(
    ...Object.entries(paths).flatMap(([path, methods]) => Object.entries(methods).map((one) => route(path, ...one))),
    h("section", {}, h("h2", {}, "Limits"), h("table", {}, h("tbody", {}, Object.entries(limits).map(limit)))),
    ...Object.entries(components.schemas).map(shape));
} catch (error) {
  $("routes").append(h("p", {}, error.status === 401 ? "Enter the server's token on the search page first." : error.message));
}
