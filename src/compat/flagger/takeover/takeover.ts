import { type KubeObject, keyOf, type ObjectRef, refKey, refOf } from "../../../base/object.ts";
import { referencesOf } from "../../../base/pod-references.ts";
import { templateOf } from "../../../base/pod-template.ts";
import type { Takeover } from "../../../source/port.ts";
import { KNATIVE_API_VERSION, type ParsedCanary, primaryName } from "../canary.ts";
import type { MeshProvider } from "../mesh-providers/port.ts";
import { autoscalerKind } from "../objects/edits.ts";
import type { FlaggerResources } from "./resources.ts";
import { advanceTakeover } from "./steps.ts";

/** Builds the takeover of one Canary. `routes` are the routes that the Canary converts to. */
export function takeoverOf(
  canary: ParsedCanary,
  workload: KubeObject,
  mesh: MeshProvider,
  routes: KubeObject[],
): Takeover {
  const { conversion, namespace, spec, target, apex, label } = canary;
  const inNamespace = (ref: ObjectRef): ObjectRef => ({ ...ref, namespace });
  const service = (name: string): ObjectRef => ({ apiVersion: "v1", kind: "Service", namespace, name });
  const services =
    spec.service && target.apiVersion !== KNATIVE_API_VERSION ? [apex, primaryName(apex)].map(service) : [];
  const resources: FlaggerResources = {
    canary: { apiVersion: "flagger.app/v1beta1", kind: "Canary", namespace, name: conversion.name },
    workload,
    primary: { ...target, namespace, name: primaryName(target.name) },
    label,
    autoscaler: spec.autoscalerRef && { ...autoscalerKind(canary), namespace, name: spec.autoscalerRef.name },
    kept: [...services, ...routes.map(refOf).map(inNamespace)],
    obsoleteRoutes: mesh.obsoleteRoutes?.(canary).map(inNamespace) ?? [],
    canaryService: service(`${apex}-canary`),
    takeoverBlocker: mesh.takeoverBlocker,
  };
  const config = referencesOf(templateOf(workload), namespace).filter(({ readByContainers }) => readByContainers);
  const named = [...resources.kept, ...(resources.autoscaler ? [resources.autoscaler] : [])];
  return {
    workload: refOf(workload),
    objects: [
      keyOf(workload),
      ...config.map(({ key }) => key),
      ...named.map(refKey),
      ...conversion.edits.map(({ key }) => key),
    ],
    advance: (ports) => advanceTakeover({ ...ports, resources }),
  };
}
