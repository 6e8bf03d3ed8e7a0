// What /api/console gives. `Status` and its parts are described in cluster.proto.

type Pool = "keys" | "edge";
/** The first slot, the last, and their owner. */
type Holding = [number, number, string];
type Child = Node | string;

interface Snapshot {
  name: string;
  version: string;
  status: Status;
  rings: [Holding[], Holding[]];
  nowMs: number;
  samples: Sample[];
  moves: Move[];
}

interface Sample {
  atMs: number;
  rates: [number, number];
  hitRatios: [number | null, number | null];
  latencyMs: [number | null, number | null];
}

interface Move {
  atMs: number;
  pool: Pool;
  from: string;
  to: string;
  how: "migrated" | "failedOver" | "lost";
  slots: number;
  ranges: [number, number][];
}

interface Status {
  epoch: number;
  edgeEpoch: number;
  ready: boolean;
  edgeReady: boolean;
  saturated: boolean;
  edgeSaturated: boolean;
  unprotectedSlots: number;
  cohorts: Cohort[];
  sizing: Sizing[];
  tenants: Tenant[];
  decisions: { atMs: number; text: string }[];
  geo: Geo | null;
  readThrough: { recentCalls: number; recentFailures: number; failure: string } | null;
}

interface Sizing {
  pool: Pool;
  cohorts: number;
  curve: { cohorts: number; bytes: number; hitRatio: number }[];
  readsPerSecond: number;
  hitRatio: number;
  hitRatioWithOneMore: number;
  hitRatioWithOneFewer: number;
  cohortsEarningNothing: number;
  cohortsThatPay: number;
}

interface Cohort {
  name: string;
  pool: Pool;
  state: "Starting" | "Standby" | "Serving" | "Draining";
  migration: "None" | "Sending" | "Holding" | "Receiving";
  fenced: boolean;
  spare: boolean;
  slots: number;
  replicaSlots: number;
  entries: number;
  evictions: number;
  usedBytes: number;
  thresholdBytes: number;
  capacityBytes: number;
  requestsPerSecond: number;
  busiestSlotRequestsPerSecond: number;
  hotKey: string;
  edge?: { buckets: Bucket[]; disk: { failure: string } | null };
}

interface Bucket {
  name: string;
  flushFailure: string;
  origins: { name: string; latencyMs: number; failure: string }[];
}

interface Tenant {
  name: string;
  keySpace: string;
  entries: number;
  shareBytes: number;
  chargedBytes: number;
  savedBytes: number;
  hits: number;
  misses: number;
  hitRatio: number;
  requestsPerSecond: number;
  refusedRequests: number;
  refusedReads: number;
  problem: string;
}

interface Geo {
  site: string;
  sites: { name: string; up: boolean; roundTripMs: number; failure: string }[];
  groups: { prefix: string; problem: string }[];
}

interface Series {
  label: string;
  of: (sample: Sample) => number | null;
}

interface Column<Row> {
  title: string;
  style?: "number" | "prose";
  cell: (row: Row) => Child;
}
