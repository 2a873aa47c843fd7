import { describeOutage } from '../../commands/failure.js';
import { FallbackError } from '../../errors.js';
import type { Topology } from './topology.js';

/** Why a slot is out of reach, such as "127.0.0.1:7000 refused the connection". */
export function describeSlotOutage(topology: Topology, slot: number, cause: Error): string {
  const owner = topology.owners[slot];
  if (owner) return `${owner.address} ${describeOutage(cause)}`;
  return topology.failure ? `no startup node gave a slot map: ${cause.message}` : cause.message;
}

/** "Slot 3300", or for a standalone server, which has no slots to speak of, "The server". */
export function nameSlot(topology: Topology, slot: number): string {
  return topology.settings.standalone ? 'The server' : `Slot ${slot}`;
}

export function unavailableError(topology: Topology, slot: number, cause: Error, advice: string): FallbackError {
  const message = `${nameSlot(topology, slot)} is unavailable (${describeSlotOutage(topology, slot, cause)}). ${advice}`;
  return new FallbackError('SLOT_UNAVAILABLE', message.trim(), { cause, slot, node: topology.owners[slot]?.address });
}
