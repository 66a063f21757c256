"""Small cell files, written for the tests."""

import numpy as np

import jaxwave as jw

# Hodgkin and Huxley's equations, with the potential last and a stimulus of the file's own.
SQUID = """[[model]]
name: squid
na.m = 0.0529
na.h = 0.5961
k.n = 0.3177
membrane.V = -65

[engine]
time = 0 [ms] bind time

[membrane]
dot(V) = -(na.I + k.I + leak.I + I_stim) / C
    in [mV]
C = 1 [uF/cm^2]
I_stim = if((engine.time - 1) % every < 0.5, strength, 0)
every = 7 [ms]
strength = -80 [uA/cm^2]

[na]
use membrane.V
I = g * m^3 * h * (V - E_Na)
g = 120 [mS/cm^2]
E_Na = 50 [mV]
dot(m) = a * (1 - m) - 4 * exp(-(V + 65) / 18) * m
    a = 0.1 * (V + 40) / (1 - exp(-(V + 40) / 10))
dot(h) = 0.07 * exp(-(V + 65) / 20) * (1 - h) - h / (1 + exp(-(V + 35) / 10))

[k]
use membrane.V
I = g * n^4 * (V - E_K)
g = 36 [mS/cm^2]
E_K = -77 * log(inside / outside) / log(20)
inside = 400 [mM]
outside = 20 [mM]
dot(n) = a * (1 - n) - 0.125 * exp(-(V + 65) / 80) * n
    a = 0.01 * (V + 55) / (1 - exp(-(V + 55) / 10))

[leak]
I = g_L * (membrane.V + 54.387)
g_L = 0.3 [mS/cm^2]
"""


def squid_rates(y, g_na=120.0, E_K=-77.0):
    V, m, h, n = y
    return np.array(
        [
            -(g_na * m**3 * h * (V - 50) + 36 * n**4 * (V - E_K) + 0.3 * (V + 54.387)),
            0.1 * (V + 40) / -np.expm1(-(V + 40) / 10) * (1 - m) - 4 * np.exp(-(V + 65) / 18) * m,
            0.07 * np.exp(-(V + 65) / 20) * (1 - h) - h / (1 + np.exp(-(V + 35) / 10)),
            0.01 * (V + 55) / -np.expm1(-(V + 55) / 10) * (1 - n)
            - 0.125 * np.exp(-(V + 65) / 80) * n,
        ]
    )


def mmt(body, start="c.V = -80", time="t = 0 [ms] bind time"):
    """A file with one component, `c`."""
    return f"[[model]]\nname: small\n{start}\n[c]\n{time}\n{body}\n"


def loaded(folder, text, shape="cell", file="cell.mmt", /, **parameters):
    (folder / file).write_bytes(text if isinstance(text, bytes) else text.encode())
    return jw.model(f"{folder / file}:{shape}", **parameters)


def rates(model, *state, drive=0.0):
    return np.array(model.rates(state, drive))


def cellml(version, before="", inside="", x_start='initial_value="0.25"', leak="2"):
    """In volts and seconds, but `gate` has its own mV and ms.

    V' = -leak x (V + 0.07 V) / s + pulses, and x' = (V / mV + 100) / 1000 / ms.
    """
    space = f"http://www.cellml.org/cellml/{version}#"
    if version == "2.0":
        out = into = 'interface="public"'
        ends = '<connection component_1="membrane" component_2="gate">'
    else:
        out, into = 'public_interface="out"', 'public_interface="in"'
        ends = '<connection><map_components component_1="membrane" component_2="gate"/>'
    math = '<math xmlns="http://www.w3.org/1998/Math/MathML">'
    pairs = "".join(f'<map_variables variable_1="{v}" variable_2="{v}"/>' for v in "tVx")
    return f"""<?xml version="1.0"?>{before}
<model name="mixed" xmlns="{space}" xmlns:cellml="{space}">{inside}
<units name="ms"><unit prefix="milli" units="second"/></units>
<units name="mV"><unit prefix="milli" units="volt"/></units>
<units name="per_s"><unit exponent="-1" units="second"/></units>
<component name="membrane">
  <variable name="t" units="second" {out}/>
  <variable name="V" units="volt" initial_value="-0.08" {out}/>
  <variable name="x" units="dimensionless" {into}/>
  <variable name="leak" units="per_s" {f'initial_value="{leak}"' if leak else ""}/>
  {math}<apply><eq/><apply><diff/><bvar><ci>t</ci></bvar><ci>V</ci></apply>
    <apply><minus/>
      <piecewise>
        <piece><cn cellml:units="volt">30</cn>
          <apply><lt/><ci>t</ci><cn cellml:units="second">0.002</cn></apply></piece>
        <otherwise><cn cellml:units="volt">0</cn></otherwise>
      </piecewise>
      <apply><times/><ci>leak</ci><ci>x</ci>
        <apply><plus/><ci>V</ci><cn cellml:units="volt">0.07</cn></apply></apply>
  </apply></apply></math>
</component>
<component name="gate">
  <variable name="t" units="ms" {into}/>
  <variable name="V" units="mV" {into}/>
  <variable name="x" units="dimensionless" {x_start} {out}/>
  {math}<apply><eq/><apply><diff/><bvar><ci>t</ci></bvar><ci>x</ci></apply>
    <apply><divide/><apply><plus/><ci>V</ci><cn cellml:units="mV">100</cn></apply>
      <cn cellml:units="mV">1000</cn></apply>
  </apply></math>
</component>
{ends}{pairs}</connection>
</model>"""
