/* A loadable module, with a command, a procedure and a transaction.
 *
 *   cc -shared -fPIC -I include -o tally.so examples/loadable/tally.c
 *   almandine --loadmodule tally.so 100
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "almandine.h"

const uint32_t almandine_module_interface = ALMANDINE_INTERFACE;

static const almandine_api *api;
static long long ceiling = 10;

static almandine_bytes text(const char *string) {
    return (almandine_bytes){string, strlen(string)};
}

/* Runs a command of two words. After an error, the whole call has failed, and the result is NULL. */
static const almandine_value *run(almandine_call *call, const char *name, almandine_bytes key) {
    const almandine_value *value = api->command(call, (almandine_bytes[]){text(name), key}, 2);
    if (value->type != ALMANDINE_ERROR) return value;
    api->fail(call, value->bytes);
    return NULL;
}

/* TALLY.UP key: counts up to the ceiling, and then replies with null. */
static void up(almandine_call *call, void *data) {
    size_t count;
    almandine_bytes key = api->arguments(call, &count)[1];
    const almandine_value *tally = run(call, "INCR", key);
    if (tally && tally->integer <= *(long long *)data) api->reply_integer(call, tally->integer);
    else if (tally && run(call, "DECR", key)) api->reply_null(call);
}

/* TALLY.TYPES key...: each key with its type. */
static void types(almandine_call *call, void *data) {
    (void)data;
    size_t count;
    const almandine_bytes *arguments = api->arguments(call, &count);
    api->reply_map(call, count - 1);
    for (size_t at = 1; at < count; at++) {
        const almandine_value *type = run(call, "TYPE", arguments[at]);
        if (!type) return;
        api->reply_string(call, arguments[at]);
        api->reply_status(call, type->bytes);
    }
}

/* TALLY.CLEAR set: removes the keys that a set names, in one step, and counts them. */
static void prepare_to_clear(almandine_call *call, void *data) {
    (void)data;
    size_t count;
    const almandine_value *names = run(call, "SMEMBERS", api->arguments(call, &count)[1]);
    for (size_t at = 0; names && at < names->count; at++) api->lock(call, names->items[at].bytes, 1);
}

static void clear(almandine_call *call, void *data) {
    (void)data;
    size_t count;
    int64_t *removed = api->scratch(call);
    const almandine_value *names = run(call, "SMEMBERS", api->arguments(call, &count)[1]);
    for (size_t at = 0; names && at < names->count; at++) {
        const almandine_value *was_there = run(call, "DEL", names->items[at].bytes);
        if (was_there) *removed += was_there->integer;
    }
    api->reply_integer(call, *removed);
}

static void after_clearing(almandine_call *call, void *data) {
    (void)data;
    if (*(int64_t *)api->scratch(call) > 0) run(call, "INCR", text("tally:clearings"));
}

int almandine_module_init(const almandine_api *given, almandine_module *module, const almandine_bytes *arguments, size_t count) {
    if (count > 0) {
        char digits[24];
        snprintf(digits, sizeof digits, "%.*s", (int)arguments[0].len, arguments[0].data);
        if (atoll(digits) <= 0) return 1;
        ceiling = atoll(digits);
    }
    api = given;
    api->name(module, "tally", 1);
    api->add(module, &(almandine_command){
        .kind = ALMANDINE_COMMAND, .name = "tally.up", .summary = "Counts up to the ceiling.", .arity = 2,
        .flags = ALMANDINE_WRITES, .first_key = 1, .main = up, .data = &ceiling,
    });
    api->add(module, &(almandine_command){.kind = ALMANDINE_PROCEDURE, .name = "tally.types", .arity = -2, .main = types});
    api->add(module, &(almandine_command){
        .kind = ALMANDINE_TRANSACTION, .name = "tally.clear", .arity = 2, .flags = ALMANDINE_WRITES,
        .prepare = prepare_to_clear, .main = clear, .finalize = after_clearing,
    });
    return 0;
}
