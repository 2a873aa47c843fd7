import type { ConnectionSettings } from '../connection/settings.js';

/** The checked options that routing works from. Times are in ms. */
export interface RoutingSettings extends ConnectionSettings {
  readonly maxRetries: number;
  readonly checkInterval: number;
  readonly maxRedirections: number;
  readonly retryDelayOnMoved: number;
  readonly retryDelayOnTryAgain: number;
  /** The pause between tries at an unreachable master, or 0 when such calls do not wait for it. */
  readonly retryDelayOnFailover: number;
  readonly slotsRefreshTimeout: number;
  readonly slotsRefreshInterval: number;
  /** Find out whether a node that comes back has lost its data. */
  readonly detectRestarts: boolean;
  readonly queuedCommands: number;
}
