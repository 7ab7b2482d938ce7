-- Wireshark dissectors for TCP-ENO (RFC 8547) and tcpcrypt (RFC 8548).
--
-- Copy this file to ~/.local/lib/wireshark/plugins, or run: tshark -X lua_script:enoline.lua
-- It decrypts nothing; `enoline decode --key-log` does.

-- Naming this file when it is installed as well loads it twice.
if pcall(Dissector.get, "tcpcrypt") and Dissector.get("tcpcrypt") then
    return
end

set_plugin_info({ version = "0.1.0", description = "TCP-ENO and tcpcrypt" })

local ENO_KIND, TLS = 69, 0x20
local TEPS = { [TLS] = "TLS", [0x21] = "P-256", [0x22] = "P-521", [0x23] = "X25519", [0x24] = "X448" }
local KEY_LENS = { [0x21] = 33, [0x22] = 67, [0x23] = 32, [0x24] = 56 }
local HAS_KEY_PREFIX = { [0x21] = true, [0x22] = true }
local CIPHERS = { [0x0001] = "AES-128-GCM", [0x0002] = "AES-256-GCM", [0x0010] = "ChaCha20-Poly1305" }
local INITS = { [0x15101a0e] = "Init1", [0x097105e0] = "Init2" }
local HALF_LEN, NONCE_LEN, TAG_LEN = 9, 32, 16
local INIT_HEADER_LEN, FRAME_HEADER_LEN = 8, 3
local MAX_INIT = 16 * 1024

local eno = Proto("eno", "TCP Option - Encryption Negotiation")
local tcpcrypt = Proto("tcpcrypt", "tcpcrypt")
local eno_tls = Proto("eno_tls", "TLS negotiated by TCP-ENO")

local option = {
    kind = ProtoField.uint8("eno.kind", "Kind"),
    length = ProtoField.uint8("eno.length", "Length"),
    global = ProtoField.uint8("eno.global", "Global suboption", base.HEX),
    passive = ProtoField.bool("eno.b", "Role B", 8, nil, 0x01),
    aware = ProtoField.bool("eno.a", "Application-aware", 8, nil, 0x02),
    data_length = ProtoField.uint8("eno.data_length", "Data length of the next suboption"),
    tep = ProtoField.uint8("eno.tep", "TEP", base.HEX, TEPS, 0x7f),
    variable = ProtoField.bool("eno.v", "Has data", 8, nil, 0x80),
    data = ProtoField.bytes("eno.data", "Data"),
    half = ProtoField.bytes("eno.resume.half", "Half of the resumption identifier"),
    nonce = ProtoField.bytes("eno.resume.nonce", "Resumption nonce"),
}
eno.fields = option

local stream = {
    magic = ProtoField.uint32("tcpcrypt.init", "Message", base.HEX, INITS),
    length = ProtoField.uint32("tcpcrypt.init.length", "Length"),
    count = ProtoField.uint8("tcpcrypt.init.cipher_count", "Number of ciphers"),
    cipher = ProtoField.uint16("tcpcrypt.init.cipher", "Cipher", base.HEX, CIPHERS),
    nonce = ProtoField.bytes("tcpcrypt.init.nonce", "Nonce"),
    key_length = ProtoField.uint16("tcpcrypt.init.key_length", "Public key's length"),
    key = ProtoField.bytes("tcpcrypt.init.key", "Public key"),
    ignored = ProtoField.bytes("tcpcrypt.init.ignored", "Ignored"),
    control = ProtoField.uint8("tcpcrypt.frame.control", "Control", base.HEX),
    rekey = ProtoField.bool("tcpcrypt.frame.rekey", "Rekey", 8, nil, 0x01),
    frame_length = ProtoField.uint16("tcpcrypt.frame.length", "Ciphertext's length"),
    ciphertext = ProtoField.bytes("tcpcrypt.frame.ciphertext", "Ciphertext"),
    tag = ProtoField.bytes("tcpcrypt.frame.tag", "Tag"),
    continuation = ProtoField.bytes("tcpcrypt.continuation", "Outside any known frame"),
}
tcpcrypt.fields = stream

local function problem(name, text)
    return ProtoExpert.new(name, text, expert.group.MALFORMED, expert.severity.WARN)
end
local ill_formed = problem("eno.ill_formed", "Ill-formed option: the connection is plain TCP")
local bad_init = problem("tcpcrypt.init.bad_length", "The length does not fit the message")
eno.experts = { ill_formed }
tcpcrypt.experts = { bad_init }

local tcp_syn = Field.new("tcp.flags.syn")

-- For each pair of ends, the options of host B, oldest first: { packet, tep, confirmed }.
local answers = {}

function eno.init()
    answers = {}
end

-- Wireshark's first pass may extract no fields, so tcp.stream cannot name a connection.
local function ends(pinfo)
    local from, to = tostring(pinfo.src) .. " " .. pinfo.src_port, tostring(pinfo.dst) .. " " .. pinfo.dst_port
    return from < to and from .. " " .. to or to .. " " .. from
end

local function remember_answer(pinfo, tep)
    if not pinfo.visited then
        local list = answers[ends(pinfo)] or {}
        list[#list + 1] = { packet = pinfo.number, tep = tep }
        answers[ends(pinfo)] = list
    end
end

local function answer_before(pinfo)
    local list = answers[ends(pinfo)] or {}
    for index = #list, 1, -1 do
        if list[index].packet < pinfo.number then
            return list[index]
        end
    end
    return {}
end

-- Without the flag, go by the option, which senders leave empty outside a SYN.
local function is_syn(tvb)
    local flags = { tcp_syn() }
    if #flags == 0 then
        return tvb:len() > 2
    end
    return flags[#flags].value == true
end

-- RFC 8547 section 4.6: only an ACK with the option turns encryption on.
local function confirm(pinfo)
    local answer = answer_before(pinfo)
    if not answer.confirmed and (answer.tep == TLS or KEY_LENS[answer.tep]) then
        answer.confirmed = true
        pinfo.conversation = answer.tep == TLS and eno_tls or tcpcrypt
    end
end

-- Adds as much of a field as was captured.
local function add(tree, field, tvb, at, len)
    len = math.min(len, tvb:len() - at)
    if len > 0 then
        tree:add(field, tvb(at, len))
    end
end

local function add_tep(tvb, tree, at, data_len)
    local id = tvb(at, 1):uint() % 0x80
    local name = TEPS[id] or string.format("TEP 0x%02x", id)
    local item = tree:add(option.tep, tvb(at, 1))
    item:add(option.variable, tvb(at, 1))
    if KEY_LENS[id] and data_len >= HALF_LEN then
        add(item, option.half, tvb, at + 1, HALF_LEN)
        add(item, option.nonce, tvb, at + 1 + HALF_LEN, data_len - HALF_LEN)
        return id, name .. " resuming"
    end
    add(item, option.data, tvb, at + 1, data_len)
    return id, name
end

-- RFC 8547 section 4.4. Gives the global suboption, the last TEP and all TEPs' names, or nothing
-- if the option is ill-formed.
local function add_suboptions(tvb, tree)
    local at, global, last, names = 2, nil, nil, {}
    while at < tvb:len() do
        local byte, data_len = tvb(at, 1):uint(), 0
        if byte >= 0xa0 then
            data_len = tvb:len() - at - 1
        elseif byte >= 0x80 then
            data_len = byte % 0x20 + 1
            tree:add(option.data_length, tvb(at, 1), data_len)
            at = at + 1
            if at + data_len >= tvb:len() or tvb(at, 1):uint() < 0xa0 then
                return nil
            end
        end
        if byte < 0x20 then
            global = global or byte
            local item = tree:add(option.global, tvb(at, 1))
            item:add(option.passive, tvb(at, 1))
            item:add(option.aware, tvb(at, 1))
        else
            last, names[#names + 1] = add_tep(tvb, tree, at, data_len)
        end
        at = at + 1 + data_len
    end
    return global or 0, last, table.concat(names, ", ")
end

function eno.dissector(tvb, pinfo, root)
    if tvb:len() < 2 then
        return 0
    end
    local tree = root:add(eno, tvb())
    tree:add(option.kind, tvb(0, 1))
    tree:add(option.length, tvb(1, 1))
    if not is_syn(tvb) then
        confirm(pinfo)
        pinfo.cols.info:append(" ENO")
        return tvb:len()
    end
    local global, last, names = add_suboptions(tvb, tree)
    if not global then
        tree:add_proto_expert_info(ill_formed)
        return tvb:len()
    end
    local role = global % 2 == 1 and "B" or "A"
    if role == "B" then
        remember_answer(pinfo, last)
    end
    tree:append_text(": role " .. role .. ", " .. names)
    pinfo.cols.info:append(" ENO=[" .. names .. "]")
    return tvb:len()
end

local function add_key(tvb, tree, at, len, tep)
    if HAS_KEY_PREFIX[tep] and at + 2 <= tvb:len() then
        tree:add(stream.key_length, tvb(at, 2))
        at = at + 2
    end
    local key_len = KEY_LENS[tep] or len - at
    if key_len <= 0 or at + key_len > len then
        tree:add_proto_expert_info(bad_init)
    end
    add(tree, stream.key, tvb, at, key_len)
    add(tree, stream.ignored, tvb, at + key_len, len - at - key_len)
end

-- RFC 8548 section 4.1. `tvb` is what was captured of the message's `len` bytes.
local function add_init(tvb, tree, len, pinfo)
    local name, at, count = INITS[tvb(0, 4):uint()], INIT_HEADER_LEN, 1
    tree:add(stream.magic, tvb(0, 4))
    tree:add(stream.length, tvb(4, 4))
    if name == "Init1" and at < tvb:len() then
        tree:add(stream.count, tvb(at, 1))
        at, count = at + 1, tvb(at, 1):uint()
    end
    for _ = 1, count do
        if at + 2 <= tvb:len() then
            tree:add(stream.cipher, tvb(at, 2))
        end
        at = at + 2
    end
    add(tree, stream.nonce, tvb, at, NONCE_LEN)
    add_key(tvb, tree, at + NONCE_LEN, len, answer_before(pinfo).tep)
    return name
end

-- RFC 8548 section 4.2.
local function add_frame(tvb, tree, len)
    tree:add(stream.control, tvb(0, 1)):add(stream.rekey, tvb(0, 1))
    tree:add(stream.frame_length, tvb(1, 2))
    add(tree, stream.ciphertext, tvb, FRAME_HEADER_LEN, len - FRAME_HEADER_LEN - TAG_LEN)
    add(tree, stream.tag, tvb, len - TAG_LEN, TAG_LEN)
    return string.format("Frame (%d bytes%s)", len, tvb(0, 1):uint() == 1 and ", rekey" or "")
end

local function add_continuation(tvb, tree)
    tree:add(stream.continuation, tvb())
    return "Continuation"
end

-- What begins at `at`, and its length, which is nil while its header is incomplete. A frame's
-- reserved bits are sent as zero, so other bytes mean that the capture has lost its place.
local function identify(tvb, at)
    local first, left = tvb(at, 1):uint(), tvb:len() - at
    if first == 0x15 or first == 0x09 then
        if left < INIT_HEADER_LEN then
            return add_continuation, nil
        end
        local len = tvb(at + 4, 4):uint()
        if INITS[tvb(at, 4):uint()] and len >= INIT_HEADER_LEN and len <= MAX_INIT then
            return add_init, len
        end
    elseif first <= 1 then
        if left < FRAME_HEADER_LEN then
            return add_continuation, nil
        end
        local len = tvb(at + 1, 2):uint()
        if len > TAG_LEN then
            return add_frame, FRAME_HEADER_LEN + len
        end
    end
    return add_continuation, left
end

function tcpcrypt.dissector(tvb, pinfo, root)
    local at, names = 0, {}
    while at < tvb:len() do
        local add_fields, len = identify(tvb, at)
        local left = tvb:len() - at
        if (not len or len > left) and pinfo.can_desegment > 0 then
            pinfo.desegment_offset = at
            pinfo.desegment_len = len and len - left or DESEGMENT_ONE_MORE_SEGMENT
            break
        end
        len = len or left
        local range = tvb(at, math.min(len, left))
        local tree = root:add(tcpcrypt, range)
        names[#names + 1] = add_fields(range:tvb(), tree, len, pinfo)
        tree:append_text(", " .. names[#names])
        at = at + len
    end
    if #names > 0 then
        pinfo.cols.protocol = "tcpcrypt"
        pinfo.cols.info = table.concat(names, ", ") .. " "
    end
    return tvb:len()
end

function eno_tls.dissector(tvb, pinfo, root)
    -- Each dissector on the way uses up one level of TCP's offer to reassemble.
    pinfo.can_desegment = pinfo.can_desegment > 0 and pinfo.can_desegment + 1 or 0
    return Dissector.get("tls"):call(tvb, pinfo, root)
end

-- A capture that lacks the SYNs may still have an Init message.
tcpcrypt:register_heuristic("tcp", function(tvb, pinfo, root)
    if tvb:len() < INIT_HEADER_LEN or not INITS[tvb(0, 4):uint()] then
        return false
    end
    pinfo.conversation = tcpcrypt
    tcpcrypt.dissector(tvb, pinfo, root)
    return true
end)

DissectorTable.get("tcp.option"):add(ENO_KIND, eno)
DissectorTable.get("tcp.port"):add_for_decode_as(tcpcrypt)
