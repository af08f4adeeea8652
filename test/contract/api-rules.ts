import { expect } from "vitest";
import { refOf } from "../../src/base/object.ts";
import { configMap, definition, podTemplate, service, workload } from "./objects.ts";
import type { Rule } from "./subject.ts";

const CONFIG_MAP = { apiVersion: "v1", kind: "ConfigMap" };
const names = (objects) => objects.map(({ metadata }) => metadata.name);
const at = (object, resourceVersion) => ({ ...object, metadata: { ...object.metadata, resourceVersion } });

const MIB = 2 ** 20;
const base64Of = (bytes) => Buffer.alloc(bytes).toString("base64");
const tooLong = (field) => ({
  status: 422,
  reason: "Invalid",
  causes: [{ field, reason: "FieldValueTooLong", message: "Too long: may not be more than 1048576 bytes" }],
});

export function objectRules(rule: Rule): void {
  rule("creates, reads, updates, patches and deletes", async ({ api, namespace }) => {
    const wanted = configMap(namespace, "a", { x: "1", y: "2" });
    const ref = refOf(wanted);
    expect(await api.get(ref)).toBeUndefined();
    const created = await api.create(wanted);
    expect(created).toMatchObject({
      ...wanted,
      metadata: { uid: expect.any(String), creationTimestamp: expect.any(String) },
    });
    expect(await api.get(ref)).toEqual(created);
    await expect(api.create(wanted)).rejects.toMatchObject({ status: 409, reason: "AlreadyExists" });
    await api.update({ ...created, data: { x: "3", y: "2" } });
    expect((await api.patch(ref, { data: { y: null, z: "4" } })).data).toEqual({ x: "3", z: "4" });
    await api.delete(ref);
    await api.delete(ref);
    await expect(api.patch(ref, { data: {} })).rejects.toMatchObject({ status: 404, reason: "NotFound" });
    await expect(api.update(wanted)).rejects.toMatchObject({ status: 404, reason: "NotFound" });
    await expect(api.apply(configMap("nowhere", "a"))).rejects.toMatchObject({ status: 404, reason: "NotFound" });
  });

  rule("rejects every kind of write that names a stale resourceVersion", async ({ api, namespace }) => {
    const wanted = configMap(namespace, "a", { x: "1" });
    const { resourceVersion } = (await api.apply(wanted)).metadata;
    await api.patch(refOf(wanted), { data: { x: "2" } });
    const conflict = { status: 409, reason: "Conflict", transient: false };
    await expect(api.update(at(wanted, resourceVersion))).rejects.toMatchObject(conflict);
    await expect(api.apply(at(wanted, resourceVersion))).rejects.toMatchObject(conflict);
    await expect(api.patch(refOf(wanted), { metadata: { resourceVersion }, data: { x: "3" } })).rejects.toMatchObject(
      conflict,
    );
    await expect(api.delete(refOf(wanted), { resourceVersion })).rejects.toMatchObject(conflict);
    await expect(api.delete(refOf(wanted), { uid: "another" })).rejects.toMatchObject(conflict);
    expect((await api.get(refOf(wanted))).data).toEqual({ x: "2" });
  });

  rule(
    "lets an apply with a resourceVersion recreate a deleted object, unless it names the uid",
    async ({ api, namespace }) => {
      const wanted = configMap(namespace, "a");
      const { resourceVersion, uid } = (await api.apply(wanted)).metadata;
      await api.delete(refOf(wanted));
      await expect(api.apply(configMap(namespace, "a", {}, { uid }))).rejects.toMatchObject({ status: 409 });
      expect((await api.apply(at(wanted, resourceVersion))).metadata.uid).not.toBe(uid);
    },
  );

  rule("changes nothing for an equal apply or a dry run", async ({ api, namespace }) => {
    const wanted = configMap(namespace, "a", { x: "1" });
    expect(await api.apply(wanted, { dryRun: true })).toMatchObject(wanted);
    expect(await api.get(refOf(wanted))).toBeUndefined();
    const live = await api.apply(wanted);
    expect(await api.apply(wanted)).toEqual(live);
    const rehearsed = await api.apply(configMap(namespace, "a", { x: "2" }), { dryRun: true });
    expect(rehearsed).toMatchObject({ data: { x: "2" }, metadata: { resourceVersion: live.metadata.resourceVersion } });
    expect(await api.get(refOf(wanted))).toEqual(live);
  });

  rule("selects by label, name and namespace", async ({ api, namespace }) => {
    await api.create(configMap(namespace, "a", {}, { labels: { tier: "web", in: namespace } }));
    await api.create(configMap(namespace, "b", {}, { labels: { tier: "db" } }));
    await api.create(configMap(namespace, "c"));
    const select = async (labels) => names(await api.list({ ...CONFIG_MAP, namespace, labels })).join("");
    const selectors = ["tier=web", "tier!=web", "tier", "!tier", "tier in (web,db)", "tier notin (db),in"];
    expect(await Promise.all(selectors.map(select))).toEqual(["a", "bc", "ab", "c", "ab", "a"]);
    expect(await api.list({ ...CONFIG_MAP, namespace, name: "b" })).toMatchObject([
      { ...CONFIG_MAP, metadata: { name: "b" } },
    ]);
    expect(names(await api.list({ ...CONFIG_MAP, labels: `in=${namespace}` }))).toEqual(["a"]);
  });

  rule("watches objects enter, change and leave a selection", async ({ api, namespace, signal, eventually }) => {
    const labelled = (name, x) => configMap(namespace, name, { x }, { labels: { watched: "yes" } });
    const seen = [];
    await api.apply(labelled("a", "1"));
    const watcher = {
      changed: ({ kind, metadata, data }) => seen.push(`${kind} ${metadata.name}=${data.x}`),
      deleted: ({ kind, name }) => seen.push(`${kind} ${name} gone`),
    };
    await api.watch({ ...CONFIG_MAP, namespace, labels: "watched" }, watcher, signal);
    expect(seen).toEqual(["ConfigMap a=1"]);
    await api.apply(configMap(namespace, "unwatched"));
    await api.apply(labelled("b", "1"));
    await api.apply(labelled("a", "2"));
    await api.apply(configMap(namespace, "a", { x: "3" }));
    await api.delete(refOf(labelled("b", "")));
    const rest = ["ConfigMap b=1", "ConfigMap a=2", "ConfigMap a gone", "ConfigMap b gone"];
    await eventually(() => expect(seen.slice(1)).toEqual(rest));
  });

  rule("serves a custom kind only while it is defined", async ({ api, namespace, eventually }) => {
    const group = `${namespace}.example.com`;
    const widget = { apiVersion: `${group}/v1`, kind: "Widget", metadata: { namespace, name: "w" }, spec: { from: 1 } };
    expect(await api.describe(widget)).toBeUndefined();
    expect(await api.get(refOf(widget))).toBeUndefined();
    await api.delete(refOf(widget));
    await expect(api.apply(widget)).rejects.toMatchObject({ status: 404, reason: "UnknownKind" });
    await expect(api.list(widget)).rejects.toMatchObject({ status: 404, reason: "UnknownKind" });
    await api.apply(definition("Widget", { group }));
    await eventually(async () => expect(await api.describe(widget)).toEqual({ namespaced: true }));
    await eventually(async () => expect(await api.apply(widget)).toMatchObject(widget));
    await api.delete(refOf(definition("Widget", { group })));
    await eventually(() => expect(api.list(widget)).rejects.toMatchObject({ reason: "UnknownKind" }));
    expect(await api.describe({ apiVersion: "v1", kind: "Namespace" })).toEqual({ namespaced: false });
  });

  rule("keeps an object until its finalizers are gone", async ({ api, namespace }) => {
    const ref = refOf(await api.create(configMap(namespace, "a", {}, { finalizers: ["example.com/hold"] })));
    await api.delete(ref);
    expect((await api.get(ref)).metadata.deletionTimestamp).toBeDefined();
    await api.patch(ref, { metadata: { finalizers: null } });
    expect(await api.get(ref)).toBeUndefined();
  });

  rule("limits a Secret's decoded values to 1 MiB in total", async ({ api, namespace }) => {
    const secret = (bytes) => ({
      apiVersion: "v1",
      kind: "Secret",
      metadata: { namespace, name: "a" },
      data: { x: base64Of(bytes - 2) },
      stringData: { y: "é" },
    });
    await expect(api.create(secret(MIB + 1))).rejects.toMatchObject(tooLong("data"));
    const ref = refOf(await api.create(secret(MIB)));
    await expect(api.update(secret(MIB + 1))).rejects.toMatchObject(tooLong("data"));
    await expect(api.patch(ref, { data: { z: base64Of(1) } })).rejects.toMatchObject(tooLong("data"));
    expect(Object.keys((await api.get(ref)).data)).toEqual(["x", "y"]);
  });

  rule("limits a ConfigMap's data and binaryData to 1 MiB in total", async ({ api, namespace }) => {
    const sized = (bytes) => ({
      ...configMap(namespace, "a", { text: "é".repeat(MIB / 4) }),
      binaryData: { binary: base64Of(bytes - MIB / 2) },
    });
    await api.apply(sized(MIB));
    await expect(api.apply(sized(MIB + 1))).rejects.toMatchObject(tooLong("[]"));
    await expect(api.apply(sized(MIB + 1), { dryRun: true })).rejects.toMatchObject(tooLong("[]"));
  });

  rule("stores a Secret's stringData as data", async ({ api, namespace }) => {
    const secret = await api.apply({
      apiVersion: "v1",
      kind: "Secret",
      metadata: { namespace, name: "a" },
      stringData: { x: "hi" },
    });
    expect(secret).toMatchObject({ type: "Opaque", data: { x: "aGk=" } });
    expect(secret.stringData).toBeUndefined();
  });

  rule("rejects a change to a Deployment's selector, in a dry run too", async ({ api, namespace }) => {
    await api.apply(workload("Deployment", namespace, "web:v1", { replicas: 0 }));
    const labels = { app: "other" };
    const spec = { selector: { matchLabels: labels }, template: { ...podTemplate("web:v1"), metadata: { labels } } };
    await expect(api.apply(workload("Deployment", namespace, "", spec), { dryRun: true })).rejects.toMatchObject({
      status: 422,
      reason: "Invalid",
      causes: [{ field: "spec.selector", message: expect.stringContaining("field is immutable") }],
    });
  });
}

export function ownershipRules(rule: Rule): void {
  const other = { fieldManager: "other" };

  rule("removes a field that its only manager stops applying, and keeps others'", async ({ api, namespace }) => {
    await api.apply(configMap(namespace, "a", { mine: "1", shared: "1", taken: "1" }));
    await api.apply(configMap(namespace, "a", { theirs: "1", shared: "1", taken: "2" }), other);
    const live = await api.apply(configMap(namespace, "a", { kept: "1" }));
    expect(live.data).toEqual({ kept: "1", theirs: "1", shared: "1", taken: "2" });
    expect(live.metadata.managedFields.find(({ manager }) => manager === "belay")).toMatchObject({
      operation: "Apply",
      fieldsV1: { "f:data": { "f:kept": {} } },
    });
  });

  rule("keeps what a patch set, even under the applier's own name", async ({ api, namespace }) => {
    const wanted = configMap(namespace, "a", { x: "1" });
    await api.apply(wanted);
    await api.patch(refOf(wanted), { data: { x: "2", patched: "1" } });
    expect((await api.apply(wanted)).data).toEqual({ x: "1", patched: "1" });
  });

  rule("treats a Service's selector as one value", async ({ api, namespace }) => {
    const { spec, ...identity } = service(namespace);
    const { clusterIP } = (await api.apply(service(namespace))).spec;
    expect((await api.apply({ ...identity, spec: { selector: { pin: "a" } } }, other)).spec.selector).toEqual({
      pin: "a",
    });
    expect((await api.apply(identity, other)).spec.selector).toBeUndefined();
    expect((await api.apply(service(namespace))).spec).toMatchObject({ ...spec, clusterIP });
  });

  rule("merges containers and their variables by name", async ({ api, namespace }) => {
    const withEnv = (env) =>
      workload("Deployment", namespace, "", { replicas: 0, template: podTemplate("web:v1", { env }) });
    await api.apply(withEnv([{ name: "A", value: "1" }]));
    await api.apply(withEnv([{ name: "B", value: "2" }]), other);
    const { spec } = await api.apply(withEnv([{ name: "C", value: "3" }]));
    expect(spec.template.spec.containers[0].env.map(({ name }) => name).sort()).toEqual(["B", "C"]);
  });

  rule("resets replicas that nobody owns, and keeps those handed over", async ({ api, namespace }) => {
    const web = (spec) => workload("Deployment", namespace, "web:v1", { paused: true, ...spec });
    await api.apply(web({ replicas: 3 }));
    expect((await api.apply(web({}))).spec.replicas).toBe(1);
    await api.apply(web({ replicas: 3 }));
    await api.apply({ ...web({}), spec: { replicas: 3 } }, other);
    expect((await api.apply(web({}))).spec.replicas).toBe(3);
  });

  rule("counts generations of the spec, not of labels", async ({ api, namespace }) => {
    const ref = refOf(await api.apply(workload("Deployment", namespace, "web:v1", { replicas: 0 })));
    expect((await api.patch(ref, { metadata: { labels: { a: "b" } } })).metadata.generation).toBe(1);
    expect((await api.patch(ref, { spec: { minReadySeconds: 1 } })).metadata.generation).toBe(2);
    expect((await api.patch(ref, { metadata: { annotations: { a: "b" } } })).metadata.generation).toBe(3);
  });
}
