using System;
using System.IO;
using System.Linq;
using System.Reflection;
using System.Runtime.InteropServices;
using System.Text.RegularExpressions;
using Benchbus;
using static Check;

static class Layout
{
    static readonly Type[] Types = typeof(Device).Assembly.GetTypes();

    static string NativeName(Type type) => (string)type.GetCustomAttributesData()
        .FirstOrDefault(one => one.AttributeType.Name == "NativeNameAttribute")?.ConstructorArguments[0].Value;

    public static void Every_struct_has_the_layout_that_the_C_compilers_are_held_to()
    {
        var structs = Types.Where(type => NativeName(type) != null).ToDictionary(NativeName);
        var facts = Regex.Matches(File.ReadAllText("tests/c/layout.c"), @"^(?:SIZE|AT)\((bbus_(?!lv_)\w+), (?:(\w+), )?(\d+)\);", RegexOptions.Multiline);
        foreach (Match fact in facts)
        {
            Type type = structs[fact.Groups[1].Value];
            int actual = fact.Groups[2].Success ? (int)Marshal.OffsetOf(type, fact.Groups[2].Value) : Marshal.SizeOf(type);
            That(actual == int.Parse(fact.Groups[3].Value), $"{fact.Value}, not {actual}");
        }
        Equal(structs.Values.Sum(type => 1 + type.GetFields(BindingFlags.Instance | BindingFlags.NonPublic).Length), facts.Count);
        That(structs.ContainsKey("bbus_can_frame"));
        // Arrays are pinned and not converted, so the managed size must be the native one too.
        foreach (Type type in structs.Values)
        {
            Array pair = Array.CreateInstance(type, 2);
            GCHandle pin = GCHandle.Alloc(pair, GCHandleType.Pinned);
            Equal(Marshal.SizeOf(type), (long)Marshal.UnsafeAddrOfPinnedArrayElement(pair, 1) - (long)pin.AddrOfPinnedObject());
            pin.Free();
        }
    }

    public static void The_assembly_has_a_strong_name() => Hex("28627EEA23BF17F3", typeof(Device).Assembly.GetName().GetPublicKeyToken());

    public static void Every_import_is_exported_and_like_every_callback_is_cdecl()
    {
        Type native = Types.Single(type => type.Name == "Native");
        That(Library.Version >= new Version(0, 1, 0));
        MethodInfo[] imports = native.GetMethods(BindingFlags.Static | BindingFlags.NonPublic);
        Equal(Regex.Matches(File.ReadAllText("include/benchbus.h"), "^bbus_status BBUS_CALL bbus_(?!lv_)", RegexOptions.Multiline).Count, imports.Length);
        foreach (MethodInfo import in imports)
        {
            Equal(CallingConvention.Cdecl, import.GetCustomAttribute<DllImportAttribute>().CallingConvention);
            Marshal.Prelink(import);
        }
        foreach (Type callback in native.GetNestedTypes(BindingFlags.NonPublic))
            Equal(CallingConvention.Cdecl, callback.GetCustomAttribute<UnmanagedFunctionPointerAttribute>().CallingConvention);
    }
}
