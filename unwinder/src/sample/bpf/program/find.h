// Finds the row for an address.

struct search { struct space *space; struct chunk *chunk; u64 address; u32 low, high; };

// Defines one round of a binary search that narrows `low..high` to the last item that starts at or before the address.
#define HALVE(name, start_of_middle) \
    static long name(u32 round, struct search *search) { \
        u32 middle = (search->low + search->high) / 2; \
        OPAQUE(middle); \
        if (search->high - search->low <= 1) return 1; \
        if ((start_of_middle) <= search->address) search->low = middle; else search->high = middle; \
        return 0; \
    }

INLINE u64 start_of_chunk(u32 index) {
    struct chunk *chunk = map_lookup(&chunks, &index);
    return chunk ? chunk->entries[0].address : -1;
}

INLINE struct mapping *mapping_at(struct space *space, u32 index) {
    u64 key = (u64)space->id << 32 | index / BLOCK;
    struct block *block = map_lookup(&blocks, &key);
    OPAQUE(index);
    return block ? &block->mappings[index & (BLOCK - 1)] : 0;
}

INLINE u64 start_of_mapping(struct space *space, u32 index) {
    struct mapping *mapping = mapping_at(space, index);
    return mapping ? mapping->start : -1;
}

HALVE(halve_mappings, start_of_mapping(search->space, middle))
HALVE(halve_chunks, start_of_chunk(middle))
HALVE(halve_entries, search->chunk->entries[middle & (CHUNK - 1)].address)

// Hides a value from the verifier, which would otherwise follow each value that `bpf_loop` leaves on the stack.
INLINE u32 unknown_to_verifier(u32 value) {
    probe_read_kernel(&value, 4, &value);
    return value;
}

INLINE struct cached *find_row(struct space *space, u64 address) {
    u32 slot = (address ^ address >> 11) & (CACHE - 1);
    struct cached *cached = map_lookup(&cache, &slot);
    if (!cached || (cached->address == address && cached->space == space->id)) return cached;

    struct search search = { .space = space, .address = address, .low = unknown_to_verifier(0), .high = space->count };
    loop(32, halve_mappings, &search, 0);
    u32 index = search.low;
    struct mapping *mapping = mapping_at(space, index);
    if (!mapping || address < mapping->start || address >= mapping->end || mapping->chunks == NO_TABLE_YET) return 0;
    cached->bias = mapping->bias, cached->mark_at = mapping->mark_at, cached->mark = mapping->mark;
    cached->address = address, cached->space = space->id, cached->mapping = index, cached->row.kind = MISSING;
    cached->row.role = UNKNOWN;
    if (!mapping->chunks) return cached;

    search.address = address - mapping->origin;
    search.low = mapping->first_chunk, search.high = mapping->first_chunk + mapping->chunks;
    loop(32, halve_chunks, &search, 0);
    search.chunk = map_lookup(&chunks, &search.low);
    if (!search.chunk) return cached;
    search.low = unknown_to_verifier(0), search.high = unknown_to_verifier(CHUNK);
    loop(32, halve_entries, &search, 0);
    index = search.low;
    OPAQUE(index);
    struct row *row = map_lookup(&rows, &search.chunk->entries[index & (CHUNK - 1)].row);
    if (row) probe_read_kernel(&cached->row, sizeof *row, row);
    return cached;
}

// Whether the module has been replaced. If its mark's page is not in memory, flags the sample for user space to check.
INLINE int is_replaced(struct walk *walk, struct cached *cached) {
    u64 mark, *checked = &walk->checked[cached->mapping & (CHECKED - 1)], this_check = walk->serial << 32 | cached->mapping;
    if (*checked == this_check) return 0;
    *checked = this_check;
    if (!probe_read_user(&mark, 8, cached->mark_at)) return mark != cached->mark;
    walk->sample.unchecked |= cached->mark_at != 0;
    return 0;
}
