// An uploaded Deployment, compared with the one that a person committed.
import { describe, expect, test } from "vitest";
import { keyOf } from "../../../src/base/object.ts";
import { validateUploads } from "../../../src/server/deploy/validation.ts";
import { workload } from "../../support/manifests.ts";

type Change = (parts: { template; pod; container }) => unknown;

function changed(base, change: Change) {
  const object = JSON.parse(JSON.stringify(base));
  const { template } = object.spec;
  change({ template, pod: template.spec, container: template.spec.containers[0] });
  return JSON.parse(JSON.stringify(object));
}

const PLAIN = changed(workload("cart:v1"), ({ pod }) => (pod.automountServiceAccountToken = false));

/** `commit` makes the Deployment in git from a plain one, and `upload` makes the upload from that. Null commits none. */
function violations(commit: Change | null, upload: Change, others = []) {
  const previous = commit ? changed(PLAIN, commit) : undefined;
  const deployment = changed(previous ?? PLAIN, upload);
  const objects = new Map(others.map((object) => [keyOf(object), { object }]));
  const proposed = { written: { deployment }, replaced: { deployment: previous }, workload: deployment, previous };
  return validateUploads(proposed, { objects }, ["Secret/registry"]).join("; ");
}

const nothing: Change = () => {};
const otherRegistry: Change = ({ container }) => (container.image = "other.example/cart:v1");
const addContainer: Change = ({ pod }) => (pod.initContainers = [{ name: "extra", image: "cart:v1" }]);
const inShop = (name: string) => ({ name, namespace: "shop" });

describe("hardening", () => {
  const INHERITED = {
    runAsNonRoot: true,
    runAsUser: 1000,
    runAsGroup: 1000,
    seccompProfile: { type: "RuntimeDefault" },
    appArmorProfile: { type: "Localhost", localhostProfile: "cart" },
    seLinuxOptions: { level: "s0:c1" },
  };
  const OWN = { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: ["ALL"] } };

  test.each(Object.entries({ ...INHERITED, ...OWN }))("a container keeps its %s, even when renamed", (field, value) => {
    const commit: Change = ({ container }) => (container.securityContext = { [field]: value });
    expect(violations(commit, nothing)).toBe("");
    // The allow-list rejects seLinuxOptions as soon as it differs from git's, even if it is null.
    for (const securityContext of [undefined, null, field === "seLinuxOptions" ? {} : { [field]: null }])
      for (const name of ["cart", "renamed"])
        expect(violations(commit, ({ container }) => Object.assign(container, { name, securityContext }))).toContain(
          `${name} would have a weaker securityContext.${field}`,
        );
  });

  test.each(Object.entries(INHERITED))("a pod keeps its %s", (field, value) => {
    const commit: Change = ({ pod }) => (pod.securityContext = { [field]: value });
    expect(violations(commit, ({ pod }) => (pod.securityContext = {}))).toContain(field);
  });

  test("may move between the pod and its containers, or become stricter", () => {
    const commit: Change = ({ pod, container }) => {
      pod.securityContext = { runAsNonRoot: true, runAsUser: 1000 };
      container.securityContext = { capabilities: { drop: ["NET_RAW"] } };
    };
    const upload: Change = ({ pod, container }) => {
      pod.securityContext = undefined;
      container.securityContext = { runAsNonRoot: true, runAsUser: 2000, ...OWN };
    };
    expect(violations(commit, upload)).toBe("");
  });

  test("a container cannot fall back on its pod's root user, or override its pod's group with root", () => {
    const commit: Change = ({ pod, container }) => {
      pod.securityContext = { runAsUser: 0, runAsGroup: 1000 };
      container.securityContext = { runAsUser: 1000 };
    };
    expect(violations(commit, ({ container }) => (container.securityContext = { runAsGroup: 0 }))).toMatch(
      /runAsUser.*runAsGroup/,
    );
  });

  test.each(Object.entries({ hostUsers: false, runtimeClassName: "gvisor" }))("the pods keep %s", (field, value) => {
    const set =
      (to: unknown): Change =>
      ({ pod }) =>
        (pod[field] = to);
    expect(violations(set(value), set(undefined))).toContain(`must keep their ${field}`);
  });

  test("the pods keep an annotation that the token could not set, and a mount stays read-only", () => {
    const key = "container.apparmor.security.beta.kubernetes.io/cart";
    const commit: Change = ({ template, pod, container }) => {
      template.metadata.annotations = { [key]: "runtime/default", note: "a" };
      pod.volumes = [{ name: "data", emptyDir: {} }];
      container.volumeMounts = [{ name: "data", mountPath: "/data", readOnly: true }];
    };
    expect(violations(commit, ({ template }) => delete template.metadata.annotations.note)).toBe("");
    expect(violations(commit, ({ template }) => delete template.metadata.annotations)).toContain(key);
    expect(violations(commit, ({ container }) => delete container.volumeMounts[0].readOnly)).toContain("readOnly");
  });

  test("the pods neither leave a NetworkPolicy nor become a peer that one admits", () => {
    const spec = {
      podSelector: { matchLabels: { egress: "none" } },
      ingress: [
        { from: [{ podSelector: { matchExpressions: [{ key: "role", operator: "In", values: ["admin"] }] } }] },
      ],
    };
    const policy = { apiVersion: "networking.k8s.io/v1", kind: "NetworkPolicy", metadata: inShop("locked"), spec };
    const label =
      (labels: object): Change =>
      ({ template }) =>
        Object.assign(template.metadata.labels, labels);
    const withLabels = (labels: object) => violations(label({ egress: "none" }), label(labels), [policy]);
    expect(withLabels({ role: "shop" })).toBe("");
    expect(withLabels({ egress: undefined })).toContain("NetworkPolicy/locked");
    expect(withLabels({ role: "admin" })).toContain("NetworkPolicy/locked");
  });
});

describe("a service account's token", () => {
  const omit: Change = ({ pod }) => delete pod.automountServiceAccountToken;
  const account = { apiVersion: "v1", kind: "ServiceAccount", metadata: inShop("default") };

  test("is not given by leaving the field out, unless the pods have it already", () => {
    expect(violations(null, omit)).toContain("automountServiceAccountToken: false");
    expect(violations(nothing, omit, [account])).toContain("automountServiceAccountToken: false");
    expect(violations(omit, nothing)).toBe("");
  });

  test("may be turned off by the account", () => {
    expect(violations(null, omit, [{ ...account, automountServiceAccountToken: false }])).toBe("");
  });

  test("is not exchanged for the default account's by leaving the name out", () => {
    const commit: Change = ({ pod }) =>
      Object.assign(pod, { serviceAccountName: "cart", automountServiceAccountToken: true });
    expect(violations(commit, ({ pod }) => delete pod.serviceAccountName)).toContain("service account default");
  });
});

describe("privileges that a person committed", () => {
  const GRANTS: Record<string, Change> = {
    serviceAccountName: ({ pod }) => (pod.serviceAccountName = "cart"),
    hostNetwork: ({ pod }) => (pod.hostNetwork = true),
    privileged: ({ container }) => (container.securityContext = { privileged: true }),
    persistentVolumeClaim: ({ pod }) => (pod.volumes = [{ name: "data", persistentVolumeClaim: { claimName: "db" } }]),
    "Secret/db": ({ container }) => (container.envFrom = [{ secretRef: { name: "db" } }]),
    "service account default": ({ pod }) => delete pod.automountServiceAccountToken,
  };

  test.each(Object.entries(GRANTS))("%s reaches a new tag, but no other image or container", (name, grant) => {
    expect(violations(grant, ({ container }) => (container.image = "cart:v2"))).toBe("");
    expect(violations(grant, otherRegistry)).toMatch(new RegExp(`registry or repository while .*${name}`));
    expect(violations(grant, addContainer)).toContain("extra may not be added");
    expect(violations(grant, ({ pod }) => (pod.shareProcessNamespace = true))).toContain("shareProcessNamespace");
  });

  test("the image may change where there are none, or where the upload gives them up", () => {
    expect(violations(({ pod }) => (pod.imagePullSecrets = [{ name: "registry" }]), otherRegistry)).toBe("");
    expect(violations(GRANTS.privileged, ({ pod }) => (pod.containers = [{ name: "cart", image: "other:v1" }]))).toBe(
      "",
    );
  });

  test("a volume is not mounted anywhere new", () => {
    const mount: Change = ({ container }) => (container.volumeMounts = [{ name: "data", mountPath: "/data" }]);
    expect(violations(GRANTS.persistentVolumeClaim, mount)).toContain("mount of the volume data");
  });

  test("the command is fixed only where the container has access to the host", () => {
    const command: Change = ({ container }) => (container.command = ["/other"]);
    expect(violations(GRANTS.serviceAccountName, command)).toBe("");
    expect(violations(GRANTS.privileged, command)).toContain("its command may not change");
    expect(violations(GRANTS.hostNetwork, command)).toContain("its command may not change");
  });
});
