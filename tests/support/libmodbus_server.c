/* A libmodbus server with 10,000 addresses in each table, which prints a row for each write.
 *
 *   server tcp PORT [changing]         on 127.0.0.1; `changing` gives new floats at each read
 *   server tcp PORT once               closes the connection after each reply
 *   server tcp PORT idle MILLISECONDS  closes a connection that has been idle for that long
 *   server rtu DESCRIPTOR [BAUDRATE]   unit 1 on a pty; a baud rate paces it like an 8N1 wire
 */
#include <errno.h>
#include <modbus/modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

#define SIZE 10000

static void change(uint16_t *registers, int start, int count) {
    for (int at = start; at + 1 < start + count && at + 1 < SIZE; at += 2) {
        float value = 200 + rand() % 5000000 / 100000.0f;
        uint32_t bits;
        memcpy(&bits, &value, sizeof bits);
        registers[at] = bits >> 16;
        registers[at + 1] = bits & 0xFFFF;
    }
}

/* The request, the silence before the reply, and the reply. */
static void wait_for_wire(int baudrate, int bytes) {
    double character = 10.0 / baudrate;
    double seconds = bytes * character + (baudrate > 19200 ? 0.00175 : 3.5 * character);
    struct timespec pause = {(time_t)seconds, (seconds - (time_t)seconds) * 1e9};
    nanosleep(&pause, NULL);
}

int main(int argc, char **argv) {
    if (argc < 3) return 2;
    int is_tcp = strcmp(argv[1], "tcp") == 0, listener = -1;
    int baudrate = !is_tcp && argc > 3 ? atoi(argv[3]) : 0;
    const char *mode = is_tcp && argc > 3 ? argv[3] : "";
    int is_once = strcmp(mode, "once") == 0, idle = argc > 4 ? atoi(argv[4]) : 0;
    modbus_mapping_t *map = modbus_mapping_new(SIZE, SIZE, SIZE, SIZE);
    modbus_t *link = is_tcp ? modbus_new_tcp("127.0.0.1", atoi(argv[2]))
                            : modbus_new_rtu("pty", 9600, 'N', 8, 1);
    for (int at = 0; at < SIZE; at++) {
        map->tab_input_registers[at] = at;
        map->tab_input_bits[at] = at % 3 == 0;
    }
    if (is_tcp) {
        if ((listener = modbus_tcp_listen(link, 4)) < 0) return 1;
        if (idle) modbus_set_indication_timeout(link, idle / 1000, idle % 1000 * 1000);
    } else {
        modbus_set_slave(link, 1);
        modbus_set_socket(link, atoi(argv[2]));
        prctl(PR_SET_TIMERSLACK, 1);
    }
    setvbuf(stdout, NULL, _IOLBF, 0);
    puts("ready");
    for (;;) {
        if (is_tcp && modbus_tcp_accept(link, &listener) < 0) return 1;
        uint8_t request[MODBUS_MAX_ADU_LENGTH];
        int size;
        while ((size = modbus_receive(link, request)) >= 0) {
            if (size == 0) continue;
            uint8_t *pdu = request + modbus_get_header_length(link);
            int start = pdu[1] << 8 | pdu[2], count = pdu[3] << 8 | pdu[4];
            if (pdu[0] > 4) printf("%d %d %d\n", pdu[0], start, count);
            if (pdu[0] == 3 && argc > 3 && !is_once && !idle) change(map->tab_registers, start, count);
            if (baudrate) wait_for_wire(baudrate, size + 5 + 2 * count);
            modbus_reply(link, request, size, map);
            if (is_once) break;
        }
        if (is_tcp) modbus_close(link);
        else if (errno == EIO || errno == ECONNRESET) return 0;
    }
}
