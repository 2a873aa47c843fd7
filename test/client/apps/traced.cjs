// Prints the spans that OpenTelemetry records of an app's calls, before and during an outage.
const { trace } = require('@opentelemetry/api');
const { IORedisInstrumentation } = require('@opentelemetry/instrumentation-ioredis');
const { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } = require('@opentelemetry/sdk-trace-node');

const exporter = new InMemorySpanExporter();
new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
new IORedisInstrumentation().enable();

const Ioredis = require('ioredis');
const { Cluster, Redis } = require('redis-cluster-fallback');
const { simulateOutage } = require('redis-cluster-fallback/testing');

const { PORT, CLUSTER_PORT, DIR } = process.env;

async function spansOf(client) {
  await client.get('k');
  const parent = await trace.getTracer('app').startActiveSpan('request', async (span) => {
    await client.set('k', 'text');
    await client.incr('k').catch(() => {});
    await client.pipeline().get('k').exec();
    await client.multi().del('k').exec();
    return span.spanContext().spanId;
  });
  return exporter
    .getFinishedSpans()
    .filter(({ parentSpanContext }) => parentSpanContext?.spanId === parent)
    .map(({ name, attributes, status }) => ({ name, attributes, failed: status.code === 2 }));
}

async function compare(theirs, ours) {
  const [ioredis, healthy] = [await spansOf(theirs), await spansOf(ours)];
  const outage = await simulateOutage(ours);
  const degraded = await spansOf(ours);
  const { localCalls } = ours.stats().counters;
  await outage.end();
  await Promise.all([theirs.quit(), ours.close()]);
  return { ioredis, healthy, degraded, localCalls };
}

async function main() {
  const options = { fallback: { dir: DIR, timeout: 20_000 }, logger: false };
  const nodes = [Number(CLUSTER_PORT)];
  const server = await compare(new Ioredis(Number(PORT), '127.0.0.1'), new Redis(Number(PORT), '127.0.0.1', options));
  const cluster = await compare(new Ioredis.Cluster(nodes), new Cluster(nodes, options));
  console.log(JSON.stringify([server, cluster]));
}

void main();
