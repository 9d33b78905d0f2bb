/* The interface between Almandine and a module that it loads with --loadmodule or MODULE LOAD.
 *
 * A module is a shared library that defines `almandine_module_interface` and `almandine_module_init`. It links against nothing of
 * the server's: all that it may call is in `almandine_api`. Later servers load a module of this version unchanged, and only ever add
 * to the end of that table.
 *
 * Its functions are called on any worker, side by side. One may be suspended inside `command` while others run on its thread, so it
 * must hold no lock of its own across that call.
 */
#ifndef ALMANDINE_H
#define ALMANDINE_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define ALMANDINE_INTERFACE 1

/* Any bytes, with no NUL at their end. */
typedef struct {
    const char *data;
    size_t len;
} almandine_bytes;

enum {
    ALMANDINE_NULL,
    ALMANDINE_STATUS,  /* in `bytes` */
    ALMANDINE_ERROR,   /* in `bytes` */
    ALMANDINE_INTEGER, /* in `integer`; also true and false */
    ALMANDINE_DOUBLE,  /* in `number` */
    ALMANDINE_STRING,  /* in `bytes` */
    ALMANDINE_ARRAY,   /* `count` values in `items` */
    ALMANDINE_MAP      /* the same, with names and values in turn */
};

/* What a command has replied. */
typedef struct almandine_value {
    uint32_t type;
    int64_t integer;
    double number;
    almandine_bytes bytes;
    const struct almandine_value *items;
    size_t count;
} almandine_value;

/* One run of one of the module's functions. It, and all that it gives out, lasts until that function returns. */
typedef struct almandine_call almandine_call;
typedef void (*almandine_function)(almandine_call *call, void *data);

enum {
    ALMANDINE_COMMAND,    /* `main` runs with the keys locked */
    ALMANDINE_PROCEDURE,  /* `main` runs with nothing locked. Each command that it runs is atomic */
    ALMANDINE_TRANSACTION /* `prepare` reads and locks, and may be run again. Then come `main`, and `finalize` if there is one */
};

/* It may write. It is then refused at the memory cap, and from scripts that only read. */
#define ALMANDINE_WRITES 1

/* The server copies it, and the texts. */
typedef struct {
    uint32_t kind;
    uint32_t flags;
    const char *name;    /* in lower case */
    const char *summary; /* or NULL */
    int32_t arity;       /* with the name. A negative one is "at least that many" */
    uint32_t first_key;  /* for a command: the place of its first key, or 0 if it has none */
    uint32_t key_step;   /* 0 if that is the only one. Otherwise every so many arguments, to the end, is a key */
    almandine_function prepare, main, finalize;
    void *data;
} almandine_command;

typedef struct almandine_module almandine_module;

/* It lasts as long as the process. */
typedef struct {
    size_t size; /* of this table, as the server has it */

    /* Only while `almandine_module_init` runs. A module must name itself. */
    void (*name)(almandine_module *module, const char *name, uint32_t version);
    void (*add)(almandine_module *module, const almandine_command *command);

    /* The name is argument 0. */
    const almandine_bytes *(*arguments)(almandine_call *call, size_t *count);
    /* 256 bytes, aligned for 8, which `prepare` gets as zeros and the later phases as it has left them. */
    void *(*scratch)(almandine_call *call);
    /* Runs any command that a script could. Never NULL. */
    const almandine_value *(*command)(almandine_call *call, const almandine_bytes *arguments, size_t count);
    /* Only in `prepare`: has a key locked for `main`. */
    void (*lock)(almandine_call *call, almandine_bytes key, int writes);

    /* A run gives one reply, or fails. The message starts with its code, such as ERR. `prepare` can only fail. */
    void (*fail)(almandine_call *call, almandine_bytes message);
    void (*reply_null)(almandine_call *call);
    void (*reply_status)(almandine_call *call, almandine_bytes status);
    void (*reply_integer)(almandine_call *call, int64_t integer);
    void (*reply_double)(almandine_call *call, double number);
    void (*reply_string)(almandine_call *call, almandine_bytes string);
    /* So many values, or pairs of them, must follow. */
    void (*reply_array)(almandine_call *call, size_t count);
    void (*reply_map)(almandine_call *call, size_t pairs);
} almandine_api;

/* Define it as ALMANDINE_INTERFACE. */
extern const uint32_t almandine_module_interface;

/* Gets the words that follow the library's path, for as long as it runs. Anything but 0 refuses the loading. */
int almandine_module_init(const almandine_api *api, almandine_module *module, const almandine_bytes *arguments, size_t count);

#ifdef __cplusplus
}
#endif

#endif
