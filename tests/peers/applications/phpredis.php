<?php
// Uses an empty server through phpredis, which speaks RESP2 only. Argument: its port on 127.0.0.1.

function connect(): Redis
{
    $client = new Redis();
    $client->connect('127.0.0.1', (int) $_SERVER['argv'][1]);
    return $client;
}

function same(mixed $actual, mixed $expected): void
{
    if ($actual !== $expected) {
        throw new Exception(var_export($actual, true) . ' is not ' . var_export($expected, true));
    }
}

function commands(Redis $client): void
{
    $blob = implode(array_map('chr', range(0, 255)));
    same($client->set('blob', $blob, ['nx', 'ex' => 1000]), true);
    same($client->mGet(['blob', 'missing']), [$blob, false]);
    same($client->hMSet('hash', ['a' => 1, 'b' => 2]), true);
    same($client->hMGet('hash', ['a', 'b']), ['a' => '1', 'b' => '2']);
    same($client->zAdd('scores', 1.5, 'a', 2, 'b'), 2);
    same($client->zRange('scores', 0, -1, true), ['a' => 1.5, 'b' => 2.0]);
    same($client->incr('hash'), false);
    same(strtok($client->getLastError(), ' '), 'WRONGTYPE');
}

function pipeline(Redis $client): void
{
    $client->pipeline();
    for ($count = 0; $count < 1000; $count++) {
        $client->incr('counter');
    }
    same($client->exec(), range(1, 1000));
}

function transaction(Redis $client): void
{
    same($client->multi()->set('balance', 10)->decrBy('balance', 3)->exec(), [true, 7]);
    $client->watch('balance');
    connect()->set('balance', 100);
    same($client->multi()->set('balance', 0)->exec(), false);
    same($client->get('balance'), '100');
}

function script(Redis $client): void
{
    $text = "return {KEYS[1], redis.call('INCRBY', KEYS[1], ARGV[1])}";
    same($client->eval($text, ['sum', 2], 1), ['sum', 2]);
    same($client->script('load', $text), sha1($text));
    same($client->evalSha(sha1($text), ['sum', 3], 1), ['sum', 5]);
}

// Subscribing blocks, so the subscriber is a second process. It prints the messages that it gets.
function subscriber(Redis $client): void
{
    $client->subscribe(['news'], function (Redis $client, string $channel, string $message): void {
        echo "$channel: $message\n";
    });
}

function pubsub(Redis $client): void
{
    $process = proc_open([PHP_BINARY, ...$_SERVER['argv'], 'subscriber'], [1 => ['pipe', 'w']], $pipes);
    while ($client->pubsub('numsub', ['news']) !== ['news' => 1]) {
        same(proc_get_status($process)['running'], true);
        usleep(5000);
    }
    same($client->publish('news', 'hello'), 1);
    same(fgets($pipes[1]), "news: hello\n");
    proc_terminate($process);
    proc_close($process);
}

$client = connect();
if (end($argv) === 'subscriber') {
    subscriber($client);
} else {
    foreach (['commands', 'pipeline', 'transaction', 'script', 'pubsub'] as $check) {
        $check($client);
    }
    echo "finished\n";
}
