export { type OutageTarget, type SimulatedOutage, simulateOutage } from './simulate-outage.js';
export { startCluster, type TestCluster, type TestClusterOptions, type TestNode } from './start-cluster.js';
