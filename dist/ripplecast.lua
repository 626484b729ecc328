-- A Wireshark dissector for version 1 of Ripplecast's wire format, which docs/wire.md specifies.
-- Copy it into Wireshark's folder of Lua plugins, or run: tshark -X lua_script:ripplecast.lua
-- SPDX-License-Identifier: MIT OR Apache-2.0

local ripplecast = Proto("ripplecast", "Ripplecast")
ripplecast.prefs.check_crc = Pref.bool("Check the CRC-32C", true, "Large captures load faster without")

local DEFAULT_PORT = 7677
local MAGIC = "\210\67"
local LEAD = MAGIC .. "\1" -- The magic and the version.
local SEALED = 15
local CRC_BYTES, TAG_BYTES = 4, 16
local SALT_ENDS, COUNTER_ENDS = 16, 22

local TYPES = {
    "File symbol", "Manifest symbol", "Stream symbol", "Announcement", "Poll", "Report",
    "Packed symbol", "Request", "Reply", [SEALED] = "Sealed",
}
local CODES = { [0] = "raptor", "lt", "repairable" }
local FORMS = { [0] = "Files", "Stream", "Packed files", "Packed stream" }
local STAGES = { [0] = "Receiving", "Verified and stored", "Given up" }
local INTERESTS = { [0] = "Leave", "Rest", "Requested", "Everything" }
local ANSWERS = { [0] = "Challenge", "Accepted", "Not allowed", "Full" }
local STOP_REASONS = {
    "All is sent", "The awaited receivers are done", "Its time is up", "It was interrupted",
    "Its source failed",
}
local FAIL_REASONS = {
    "Was interrupted", "Has too little space", "Refuses the transfer", "May not overwrite a file",
    "Cannot write its output", "Got data that failed its hash", "Missed a part of a stream",
    "Holds a later version", "Reached its time limit", "Took another transfer",
    "Lacks the base of an update",
}

-- Fields, by their filter names without "ripplecast.".

local fields = {}

local function define(kind, name, label, ...)
    fields[name] = ProtoField[kind]("ripplecast." .. name, label, ...)
end

define("uint16", "magic", "Magic", base.HEX)
define("uint8", "version", "Version")
define("uint8", "type", "Type", base.DEC, TYPES, 0x0f)
define("uint8", "flags", "Flags", base.HEX, nil, 0xf0)
define("uint32", "crc", "CRC-32C", base.HEX)
define("bool", "crc.good", "CRC-32C is good")
define("bytes", "salt", "Salt")
define("uint64", "counter", "Counter")
define("bytes", "encrypted", "Encrypted body")
define("bytes", "tag", "Tag")

define("uint64", "transfer", "Transfer", base.HEX)
define("uint64", "offer", "Offer", base.HEX)
define("uint16", "sender", "Sender", base.HEX)
define("uint32", "sequence", "Sequence")

define("uint32", "block", "Block")
define("uint16", "degree", "Degree")
define("uint16", "a", "a")
define("uint16", "b", "b")
define("uint32", "block_length", "Block length")
define("bytes", "payload", "Payload")

define("uint8", "code", "Code", base.DEC, CODES)
define("uint8", "form", "Form", base.DEC, FORMS)
define("uint8", "block_log2", "Block size, as a power of two")
define("uint16", "symbol_size", "Symbol size")
define("uint64", "size", "Size")
define("bytes", "content_hash", "Content hash")
define("uint32", "manifest_length", "Manifest length")
define("bytes", "manifest_hash", "Manifest hash")
define("uint32", "files", "Files")
define("string", "name", "Name")
define("uint8", "state", "State", base.HEX)
define("bool", "feedback", "Polls for reports", 8, nil, 0x01)
define("bool", "closing", "Closing", 8, nil, 0x02)
define("bool", "timed", "Times the reports", 8, nil, 0x04)
define("uint64", "rate", "Rate in bits a second")
define("uint32", "floor", "Floor")
define("bytes", "signer", "Signer's public key")
define("bytes", "signature", "Signature")
define("uint64", "run", "Run", base.HEX)
define("uint64", "age", "Age in milliseconds")
define("uint8", "stop_reason", "Why it stops", base.DEC, STOP_REASONS)

define("uint64", "session", "Session", base.HEX)
define("uint32", "share", "Share")
define("uint64", "ack", "Acknowledged receiver", base.HEX)

define("uint64", "receiver", "Receiver", base.HEX)
define("uint32", "echo", "Echoed sequence")
define("uint32", "received", "Packets received")
define("uint32", "overruns", "Packets without room")
define("uint32", "clock", "Clock in microseconds")
define("uint8", "stage", "Stage", base.DEC, STAGES)
define("uint16", "loss", "Recent loss")
define("uint64", "held", "Bytes held")
define("uint32", "whole_below", "Whole below block")
define("uint32", "manifest_need", "Packets that the manifest needs")
define("string", "label", "Label")
define("uint32", "need.block", "First block")
define("uint16", "need.blocks", "Blocks")
define("uint16", "need.packets", "Packets for each")
define("uint8", "fail_reason", "Why it gave up", base.DEC, FAIL_REASONS)
define("none", "checking", "Checking which blocks it has")

define("uint64", "nonce", "Nonce", base.HEX)
define("bytes", "cookie", "Cookie")
define("uint8", "interest", "Interest", base.DEC, INTERESTS)
define("uint8", "answer", "Answer", base.DEC, ANSWERS)

define("uint8", "extension", "Extension")
define("bytes", "extension.data", "Data")
ripplecast.fields = fields

local function problem(name, text, group, severity)
    return ProtoExpert.new("ripplecast." .. name, text, expert.group[group], expert.severity[severity])
end

local problems = {
    bad_crc = problem("crc.bad", "Bad CRC-32C", "CHECKSUM", "ERROR"),
    malformed = problem("malformed", "The packet ends inside a field", "MALFORMED", "ERROR"),
    cut = problem("cut", "Cut by the capture's snap length", "UNDECODED", "NOTE"),
    unsupported = problem("unsupported", "Unknown to version 1", "UNDECODED", "WARN"),
}
ripplecast.experts = problems

-- A cursor reads fields in order. After one that does not fit it adds nothing more, and gives zeros.

local Cursor = {}
Cursor.__index = Cursor

local function new_cursor(tvb, tree, at, limit)
    return setmetatable({ tvb = tvb, tree = tree, at = at, limit = limit }, Cursor)
end

function Cursor:left()
    return self.is_short and 0 or self.limit - self.at
end

-- The next bytes, or nil if there are none or too few.
function Cursor:take(length)
    self.is_short = self.is_short or length > self:left()
    if self.is_short or length == 0 then
        return nil
    end
    self.at = self.at + length
    return self.tvb(self.at - length, length)
end

function Cursor:add(name, length, tree)
    local range = self:take(length)
    return range, range and (tree or self.tree):add(fields[name], range)
end

function Cursor:number(name, length, tree)
    local range, item = self:add(name, length, tree)
    return range and range:uint() or 0, item
end

function Cursor:id(name)
    local range = self:add(name, 8)
    return range and range:bytes():tohex(true) or "?"
end

function Cursor:count(length)
    local range = self:take(length)
    return range and range:uint() or 0
end

-- A name behind its length. It is the sender's choice, so no control character reaches the Info column.
function Cursor:text(name)
    local range = self:take(self:count(1))
    if not range then
        return ""
    end
    local text = range:string(ENC_UTF_8)
    self.tree:add(fields[name], range, text)
    return (text:gsub("[\1-\31\127]", "?"):gsub("\194[\128-\159]", "?"))
end

function Cursor:fraction(name, length, whole)
    local value, item = self:number(name, length)
    local percent = string.format("%.1f%%", 100 * (value / whole))
    if item then
        item:append_text(" (" .. percent .. ")")
    end
    return percent
end

-- `known` gives, for a tag, the names and lengths of its fields.
function Cursor:extensions(known)
    while self:left() > 0 do
        local tag, item = self:number("extension", 1)
        local length = self:count(2)
        local layout, expected = known[tag], 0
        for _, field in ipairs(layout or {}) do
            expected = expected + field[2]
        end
        if self.is_short or not layout or length ~= expected then
            self:add("extension.data", length, item)
        elseif length == 0 then
            item:add(fields[layout[1][1]], self.tvb(self.at - 3, 3))
        else
            for _, field in ipairs(layout) do
                self:add(field[1], field[2], item)
            end
        end
        if tag >= 0x80 then
            item:add_proto_expert_info(problems.unsupported)
        end
    end
end

-- Bodies. Each function returns its part of the Info column.

local function header(body, id_field)
    local id = body:id(id_field)
    body:add("sender", 2)
    return string.format("%s=%s seq=%d", id_field, id, (body:number("sequence", 4)))
end

local function symbol(id_field, has_length)
    return function(body)
        local start = header(body, id_field)
        local block = body:number("block", 4)
        local degree = body:number("degree", 2)
        local a = body:number("a", 2)
        local b = body:number("b", 2)
        if has_length then
            body:add("block_length", 4)
        end
        body:add("payload", math.max(body:left(), 1))
        return string.format("%s block=%d (degree, a, b)=(%d, %d, %d)", start, block, degree, a, b)
    end
end

local function announcement(body)
    local start = header(body, "transfer")
    local code = body:number("code", 1)
    body:add("form", 1)
    body:add("block_log2", 1)
    body:add("symbol_size", 2)
    body:add("size", 8)
    body:add("content_hash", 32)
    body:add("manifest_length", 4)
    body:add("manifest_hash", 32)
    body:add("files", 4)
    local name = body:text("name")
    local state, item = body:add("state", 1)
    for _, flag in ipairs(state and { "feedback", "closing", "timed" } or {}) do
        item:add(fields[flag], state)
    end
    body:add("rate", 8)
    body:add("floor", 4)
    body:extensions({
        { { "signer", 32 }, { "signature", 64 } },
        { { "run", 8 }, { "age", 6 } },
        { { "stop_reason", 1 } },
    })
    local closing = state and bit.band(state:uint(), 0x02) ~= 0 and " closing" or ""
    return string.format('%s "%s" %s%s', start, name, CODES[code] or "?", closing)
end

local function poll(body)
    local start = header(body, "transfer")
    body:add("session", 8)
    local share = body:fraction("share", 4, 0xffffffff)
    local acks = body:count(1)
    for _ = 1, acks do
        body:add("ack", 8)
    end
    body:extensions({})
    return string.format("%s share=%s acks=%d", start, share, acks)
end

local function report(body)
    body:add("session", 8)
    body:add("receiver", 8)
    body:add("echo", 4)
    body:add("received", 4)
    body:add("overruns", 4)
    body:add("clock", 4)
    local stage = body:number("stage", 1)
    local loss = body:fraction("loss", 2, 0xffff)
    body:add("held", 8)
    body:add("whole_below", 4)
    body:add("manifest_need", 4)
    local label = body:text("label")
    local needs = body:count(1)
    for _ = 1, needs do
        local _, need = body:add("need.block", 4)
        body:add("need.blocks", 2, need)
        local packets, item = body:number("need.packets", 2, need)
        if packets == 0xffff then
            item:append_text(" (the whole block)")
        end
    end
    body:extensions({ { { "fail_reason", 1 } }, { { "checking", 0 } } })
    return string.format('"%s" %s loss=%s needs=%d', label, STAGES[stage] or "?", loss, needs)
end

local function subscription(code_field, names)
    return function(body)
        local nonce = body:id("nonce")
        body:add("cookie", 16)
        local code = body:number(code_field, 1)
        body:extensions({})
        return string.format("%s nonce=%s", names[code] or "?", nonce)
    end
end

local function sealed(body)
    local salt = body:add("salt", 12)
    local counter = body:add("counter", 6)
    body:add("encrypted", math.max(body:left(), 1))
    return counter and string.format("salt=%s counter=%s", salt:bytes():tohex(true), tostring(counter:uint64()))
end

local BODIES = {
    symbol("transfer", false), symbol("offer", false), symbol("transfer", true), announcement, poll, report,
    symbol("transfer", true), subscription("interest", INTERESTS), subscription("answer", ANSWERS),
    [SEALED] = sealed,
}

-- Frames.

local CRC_TABLE = {}
for byte = 0, 255 do
    local crc = byte
    for _ = 1, 8 do
        crc = bit.bxor(bit.rshift(crc, 1), bit.band(crc, 1) == 1 and 0x82f63b78 or 0)
    end
    CRC_TABLE[byte] = crc
end

local function has_good_crc(frame)
    if #frame <= #LEAD + CRC_BYTES then
        return false
    end
    local band, bxor, rshift, crc = bit.band, bit.bxor, bit.rshift, bit.bnot(0)
    for at = 1, #frame - CRC_BYTES do
        crc = bxor(CRC_TABLE[band(bxor(crc, frame:byte(at)), 0xff)], rshift(crc, 8))
    end
    local a, b, c, d = frame:byte(-CRC_BYTES, -1)
    return bit.bnot(crc) == bit.bor(bit.lshift(a, 24), bit.lshift(b, 16), bit.lshift(c, 8), d)
end

-- With segmentation or receive offload, a host captures many frames as one datagram. All but the
-- last have one length, which this finds.
local function frame_length(bytes)
    local is_sealed = bytes:byte(#LEAD + 1) == SEALED
    local at = is_sealed and COUNTER_ENDS or #LEAD + CRC_BYTES
    -- A payload may hold the lead by chance, but seldom this often.
    for _ = 1, 16 do
        at = bytes:find(LEAD, at + 1, true)
        if not at then
            break
        end
        local length = at - 1
        local has_same_salt = is_sealed and bytes:sub(at, length + SALT_ENDS) == bytes:sub(1, SALT_ENDS)
        if has_same_salt or has_good_crc(bytes:sub(1, length)) or has_good_crc(bytes:sub(at, 2 * length)) then
            return length
        end
    end
    return nil
end

-- Dissects the frame that had `length` bytes on the wire, and returns its summary.
local function dissect_frame(tvb, root, start, length)
    local captured = math.min(length, tvb:len() - start)
    local is_cut, ends = captured < length, start + length
    local tree = root:add(ripplecast, tvb(start, captured))
    local cursor = new_cursor(tvb, tree, start, start + captured)
    cursor:add("magic", 2)
    local version = cursor:number("version", 1)
    local first = cursor:take(1)
    local summary = "Short packet"
    if first and tvb:raw(start, #LEAD) ~= LEAD then
        tree:add_proto_expert_info(problems.unsupported)
        return version == 1 and "Bad magic" or "Version " .. version
    elseif first then
        local kind = bit.band(first:uint(), 0x0f)
        local is_sealed = first:uint() == SEALED
        local trailer = is_sealed and TAG_BYTES or CRC_BYTES
        tree:add(fields.type, first)
        tree:add(fields.flags, first)
        summary = TYPES[kind] or "Type " .. kind
        cursor.limit = math.min(cursor.limit, ends - trailer)
        if BODIES[kind] and first:uint() < 0x40 and is_sealed == (kind == SEALED) then
            local details = BODIES[kind](cursor)
            summary = cursor.is_short and summary or summary .. " " .. details
        else
            tree:add_proto_expert_info(problems.unsupported)
        end
        if not is_cut and length > #LEAD + trailer then
            local range = tvb(ends - trailer, trailer)
            local item = tree:add(fields[is_sealed and "tag" or "crc"], range)
            if not is_sealed and ripplecast.prefs.check_crc then
                local is_good = has_good_crc(tvb:raw(start, length))
                item:add(fields["crc.good"], range, is_good):set_generated()
                if not is_good then
                    item:add_proto_expert_info(problems.bad_crc)
                    summary = summary .. " [bad CRC]"
                end
            end
        end
    end
    if is_cut or cursor.is_short then
        tree:add_proto_expert_info(is_cut and problems.cut or problems.malformed)
        summary = summary .. (is_cut and " [cut]" or " [malformed]")
    end
    tree:append_text(", " .. summary)
    return summary
end

local function dissect(tvb, pinfo, root)
    if tvb:len() < #MAGIC or tvb:raw(0, #MAGIC) ~= MAGIC then
        return 0
    end
    local total = tvb:reported_len()
    local length = frame_length(tvb:raw(0, tvb:len())) or total
    local summary = dissect_frame(tvb, root, 0, length)
    for start = length, tvb:len() - 1, length do
        dissect_frame(tvb, root, start, math.min(length, total - start))
    end
    if length < total then
        summary = string.format("%s [first of %d frames]", summary, math.ceil(total / length))
    end
    pinfo.cols.protocol:set("Ripplecast")
    pinfo.cols.info:set(summary)
    return tvb:len()
end

ripplecast.dissector = dissect

-- Reports, subscriptions and other groups use any port.
ripplecast:register_heuristic("udp", function(tvb, pinfo, root)
    return tvb:len() > #LEAD and tvb:raw(0, #LEAD) == LEAD and dissect(tvb, pinfo, root) > 0
end)
DissectorTable.get("udp.port"):add(DEFAULT_PORT, ripplecast)
